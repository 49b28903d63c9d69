"""What users of similar packages ran into, where no test of a single part shows the whole case."""

import numpy as np
import pytest

import stcluster as stc
from stcluster.data import prepare


def read_files(folder, rows, edges):
    (folder / "panel.csv").write_text("\n".join(["region,time,y", *rows]))
    (folder / "edges.csv").write_text("\n".join(["from,to", *edges]))
    return stc.read_panel(folder / "panel.csv"), stc.read_graph(folder / "edges.csv")


def test_shuffled_rows_and_ids_that_sort_differently_as_text_give_the_same_result(tmp_path):
    rows = [f"{region},{time},{region * time}" for region in (1, 2, 10, 100) for time in (1, 2)]
    shuffled = np.random.default_rng(0).permutation(rows)
    panel, graph = read_files(tmp_path, shuffled, ["100,2", "10,1", "2,10"])
    as_text = panel.assign_coords(region=panel["region"].astype(str)).sortby("region")
    assert list(as_text["region"].values) == ["1", "10", "100", "2"]
    for each in (panel, as_text):
        data = prepare("y ~ 1", each, graph, family="poisson")
        ids = data.regions.astype(int)
        np.testing.assert_array_equal(data.y, np.outer(ids, [1, 2]))
        assert sorted(map(sorted, ids[data.edges].tolist())) == [[1, 10], [2, 10], [2, 100]]


def test_lost_leading_zeros_are_refused_with_the_ids_of_both_sides(tmp_path):
    rows = [f"{region},{time},{time}" for region in ("01001", "11001") for time in (1, 2)]
    panel, graph = read_files(tmp_path, rows, ["1001,11001"])
    message = "Only in the panel: '01001'\nOnly in the graph: 1001\n.*leading zeros"
    with pytest.raises(ValueError, match=message):
        stc.models.spanning_tree("y ~ 1", panel, graph)


@pytest.mark.parametrize("model", [stc.models.spanning_tree, stc.models.car])
@pytest.mark.parametrize(
    ("edges", "message"),
    [
        (["a,b", "b,c", "c,d", "d,e", "f,"], "2 connected components, of sizes 5, 1; islands: 'f'"),
        (["a,b", "b,c", "a,c", "d,e", "e,f", "d,f"], "2 connected components, of sizes 3, 3"),
    ],
    ids=["an island", "two triangles"],
)
def test_a_model_says_how_many_components_it_found(tmp_path, model, edges, message):
    rows = [f"{region},{time},{ord(region) % 3 + time}" for region in "abcdef" for time in (1, 2)]
    with pytest.warns(UserWarning, match=message):
        model("y ~ 1", *read_files(tmp_path, rows, edges))
