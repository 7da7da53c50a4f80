"""The keys of shared stock: in files, in tables, and what is refused."""

import json

import numpy as np
import pytest
from differential.sharing import faults
from support import MODELS, ROOT

import dcopt
from dcopt.cli import main

STORED = ROOT / "tests" / "stored" / "sharing"
SELLS = {"price": 10, "cost": 5, "holding": 0.2, "unmet": "lost", "base_demand": dcopt.Poisson(5)}


def shop(items=None, **channels):
    return dcopt.build(discount=0.99, items=items, channels={name: SELLS | keys for name, keys in channels.items()})


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ({"a": {"ships_from": "b"}, "b": {"ships_from": "a"}}, "a circle, 'a' ← 'b' ← 'a'"),
        ({"a": {"supplied_by": "a"}}, "a circle, 'a' ← 'a'"),
        ({"a": {"supplied_by": "b"}, "b": {"ships_from": "a"}}, "a circle, 'a' ← 'b' ← 'a'"),
        ({"a": {"supplied_by": "b"}, "b": {"supplied_by": "c"}, "c": {}}, "'a' ← 'b' ← 'c'. Only one tier"),
        (
            {"web": {"ships_from": "stroe"}, "store": {}},
            "channels.web.ships_from: there is no channel 'stroe'.*'store'",
        ),
        ({"a": {"ships_from": "b", "ship_cost": -1}, "b": {}}, "ship_cost is -1"),
    ],
)
def test_links_that_cannot_be_are_named(channels, message):
    with pytest.raises(dcopt.InputError, match=message):
        shop(**channels)


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ({"a": {"ships_from": "b"}, "b": {"lead_time": 2}}, "it ships from 'b', which has one of 2"),
        ({"a": {"ships_from": "dc"}, "b": {"supplied_by": "dc"}, "dc": {}}, "also ships from a warehouse"),
        (
            {"b": {"supplied_by": "dc"}, "dc": {"stock_effect": {"dc": 0.01}}},
            "What stays in a warehouse is not on show",
        ),
    ],
)
def test_a_mix_that_is_not_supported_is_named(channels, message):
    with pytest.raises(dcopt.NotApplicableError, match=message):
        dcopt.solve(shop(**channels))


def test_a_cell_overrides_its_channel_and_names_its_row_if_it_is_wrong():
    items = {"item": ["x", "x", "y", "y"], "channel": ["store", "web"] * 2}
    model = shop(items | {"ships_from": ["", "", "", "None"]}, store={}, web={"ships_from": "Store"})
    assert model.ships_from.tolist() == [[-1, 0], [-1, -1]]
    with pytest.raises(dcopt.InputError, match=r"row 4.*no channel 'depot'"):
        shop(items | {"ships_from": ["", "store", "", "depot"]}, store={}, web={})


def test_an_item_that_its_source_lacks():
    items = {"item": ["x", "x", "y"], "channel": ["store", "web", "web"]}
    assert "item 'y' has no row in channel 'store'" in shop(items, store={}, web={"ships_from": "store"}).warnings[0]
    with pytest.raises(dcopt.InputError, match="item 'y' has no row in channel 'store', which supplies it"):
        shop(items, store={}, web={"supplied_by": "store"})


def test_a_column_that_names_no_channel_stays_a_label():
    items = {"item": ["x", "y"], "supplied_by": ["Acme", "Bolt"], "ship_cost": ["free", "2"]}
    model = shop(items, store={}).with_constraints(acme=dcopt.Budget(max=20, where={"supplied_by": "Acme"}))
    assert "taken as a mere label" in model.warnings[0]
    assert dcopt.solve(model).levels[0, 0] == pytest.approx(4)


def test_a_table_with_no_channel_describes_each_item_once():
    items = {"item": ["x", "y"], "cost": [5, 6], "price": [10, 11], "mean": [4, 2], "distribution": ["poisson"] * 2}
    items |= {"case_pack": [12, None], "on_hand": [30, 7], "supplier": ["acme"] * 2}
    sells = {"unmet": "lost", "holding": 0.2}
    channels = {
        "dc": {"holding": 0.1},
        "store": sells | {"supplied_by": "dc"},
        "web": sells | {"ships_from": "dc", "capacity": 0},
    }
    model = dcopt.build(discount=0.99, items=items, channels=channels, suppliers={"acme": {"lead_time": 3}})
    assert model.demand.mean.tolist() == [[0, 4, 4], [0, 2, 2]]
    assert model.case_pack.tolist() == [[12, 1, 0], [0, 0, 0]]
    assert model.on_hand.tolist() == [[30, 0, 0], [7, 0, 0]]
    assert model.delay[0, :2].tolist() == [3, 0]
    apart = dcopt.build(discount=0.99, items=items, channels={"north": sells, "south": sells})
    assert apart.on_hand.tolist() == [[30, 30], [7, 7]]


def test_a_column_of_channels_under_another_name_is_not_overlooked():
    with pytest.raises(dcopt.InputError, match="no column 'channel', but its column 'kanal' names one"):
        shop({"item": ["x", "y"], "kanal": ["web", "store"]}, store={}, web={})


def test_a_bad_row_of_such_a_table_is_skipped_in_all_channels(tmp_path):
    (tmp_path / "items.csv").write_text("item,cost\nx,5\ny,dear\nz,4\n")
    keys = 'price = 9\nunmet = "lost"\nbase_demand = { distribution = "poisson", mean = 3 }\nsupplied_by = "dc"'
    (tmp_path / "model.toml").write_text(
        f'discount = 0.9\nitems = "items.csv"\n[channels.dc]\n[channels.store]\n{keys}\n'
    )
    with pytest.raises(dcopt.InputError, match=r"row 3, column 'cost'"):
        dcopt.load(tmp_path / "model.toml")
    assert dcopt.load(tmp_path / "model.toml", skip_bad_rows=True).items == ("x", "z")


def test_values_change_links_too():
    model = dcopt.load(MODELS / "warehouse.toml").with_values({"web.ship_cost": 5, "warehouse.cost": 23})
    assert (model.ship_cost[0, 3], model.cost[0, 0]) == (5, 23)
    assert model.with_values({"items.teapot.station.supplied_by": "none"}).supplied_by[:, 2].tolist() == [0, -1]


def test_stored_files_still_open():
    for name, profit in json.loads((STORED / "profits.json").read_text()).items():
        assert dcopt.solve(dcopt.load(STORED / name)).profit == pytest.approx(profit, rel=1e-6)
    model = dcopt.load(STORED / "warehouse.toml")
    assert (model.supplied_by[0].tolist(), model.ships_from[0, 3], model.transfer_cost.max()) == (
        [-1, 0, 0, -1],
        0,
        0.2,
    )


def test_the_command_line_gives_transfers_and_what_is_shipped(tmp_path, capsys):
    assert (
        main(["solve", str(MODELS / "warehouse.toml"), "--format", "json", "--report", str(tmp_path / "page.html")])
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    moved = sum(row["order"] for row in found["rows"] if row["from"])
    assert found["transfer_cost"] == pytest.approx(0.2 * moved)
    assert np.max([row["shipped"] for row in found["rows"]]) > 10
    assert f"Units to transfer<b>{moved:.0f}</b>" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("seed", range(12))
def test_routes_agree_on_untidy_shops(seed):
    assert list(faults(seed)) == []
