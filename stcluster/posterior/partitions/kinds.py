"""What the values of a fit's ``label`` mean."""

from enum import StrEnum

from stcluster.fits import Fit
from stcluster.old_fits import fit_attrs


class LabelKind(StrEnum):
    """A fit stores the value as its attribute ``labels``."""

    NONE = "none"  # or nothing is known of them, and they count only as equal or unequal
    PARTITION = "partition"  # contiguous clusters, whose values are arbitrary
    COMPONENTS = "components"  # positions along the dim ``cluster``, one for each region
    COMPONENTS_BY_TIME = "components by time"  # the same, for each region and time
    UNMATCHED = "unmatched components"  # of a user's mixture, which may trade places

    @property
    def is_numbered(self) -> bool:
        """Whether a value means the same cluster in every draw."""
        return self in (LabelKind.COMPONENTS, LabelKind.COMPONENTS_BY_TIME)


def label_kind(fit: Fit) -> LabelKind:
    return LabelKind(fit_attrs(fit)["labels"])
