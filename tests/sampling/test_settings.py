import pytest

import stcluster as stc


@pytest.mark.parametrize(
    ("progress", "says"),
    [("no", "progress='no' is unknown"), *((flag, "chain_method") for flag in (0, 1, None, False))],
)
def test_progress_is_a_flag(progress, says):
    # The next check stops the call before it samples.
    with pytest.raises(ValueError, match=says):
        stc.sample(lambda: None, progress=progress, chain_method="unknown")
