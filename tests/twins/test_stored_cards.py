"""The file of a twin's cards, the digest of a kit, and the shipped cards against their kits."""

import pytest
from pinchoff import Card, InputError, KitDevice, qa
from pinchoff.models.card import CardInfo
from pinchoff.models.kit import kit_digest, kit_model, read_kit, shipped_kits
from pinchoff.models.twin import TwinCards, read_twin, shipped_twin, write_twin
from pinchoff.models.twin_bins import Bins
from pinchoff.reference.scaling import scale
from pinchoff.twins.errors import held_out_errors
from pinchoff.twins.sampling import sample, with_wnflag


@pytest.fixture
def stored(tmp_path):
    info = CardInfo(supply=1.8, valid={"l": (1e-7, 1e-5)}, errors={"all": {"gm": [0.01, 0.03]}})
    card = Card("nfet", {"vt0": 0.43, "vt0_l": 0.02, "cov": 1e-10}, info)
    # One change is back to a default, which must not be taken for no change.
    variants = {"rfmode=1": card.with_parameters(rgcon=40, cov=2e-10)}
    bins = Bins((1e-7, 1e-6, 1e-5), (), {"vt0_o*l1": 0.01}, by_finger=False)
    tables = ({"tt": {"nfet": part}} for part in (card, variants, bins))
    twin = TwinCards("toy", "r1", "MIT", "abc", *tables)
    write_twin(tmp_path / "toy.json", twin)
    return twin, tmp_path / "toy.json"


def test_cards_and_variants_come_back_whole(stored):
    twin, path = stored
    assert read_twin(path) == twin


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format": 2', '"format": 3', "format"),
        ("\n]}", "", "not the cards of a twin"),
        ('"vt0":0.43', '"vt0":43', "nfet at tt.*vt0 = 43"),
        ('"digest"', '"digets"', "digets"),
    ],
)
def test_a_damaged_or_newer_file_is_refused_by_name(stored, old, new, words):
    path = stored[1]
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"toy\.json.*{words}"):
        read_twin(path)


def test_the_digest_follows_statements_and_not_comments_or_line_ends(toy_kit):
    before, file = kit_digest(toy_kit), toy_kit.parent / "models/devices.inc"
    text = file.read_text()
    file.write_bytes(f"* a remark\n{text}".replace("\n", "\r\n").encode())
    assert kit_digest(toy_kit) == before
    file.write_text(text.replace("u0=0.035", "u0=0.036"))
    assert kit_digest(toy_kit) != before


@pytest.mark.parametrize("name", shipped_kits())
def test_a_shipped_twin_has_every_device_and_corner_over_the_whole_range(name):
    kit, twin = read_kit(name), shipped_twin(name)
    assert (twin.revision, twin.licence) == (kit.revision, kit.licence)
    assert twin.cards.keys() == kit.corners.keys()
    for cards in twin.cards.values():
        assert cards.keys() == kit.devices.keys()
        for device in kit.devices.values():
            card = cards[device.name]
            assert card.polarity == device.polarity
            x = scale(card.parameters, 2e-6, card.value("lmin"), 27.0)
            assert 20e-9 < x["xj"] < 1e-6
            assert 1e4 < x["vsat"] < 1e6
            assert min(x["dibl"], x["lambda"] + x["clm"], x["theta1"] + x["theta2"]) > 0
            assert card.info.valid.items() >= device.info.valid.items()


@pytest.mark.parametrize(
    ("kit", "corner", "device"), [("sg13g2", "ff", "sg13_hv_pmos"), ("sky130", "ss", "pfet_01v8")]
)
def test_a_shipped_card_passes_qa(kit, corner, device):
    assert qa(shipped_twin(kit).cards[corner][device]).passed


@pytest.mark.parametrize(
    ("kit", "corner", "device"),
    [
        ("gf180", "tt", "nfet_03v3"),
        ("gf180", "ff", "pfet_06v0"),
        ("sky130", "tt", "pfet_01v8"),
        ("sky130", "ss", "nfet_01v8"),
    ],
)
def test_the_stated_errors_hold_on_other_sizes_of_the_kit(pdk_root, kit, corner, device):
    card, _, bins = shipped_twin(kit).of_device(corner, device)
    model = with_wnflag(kit_model(KitDevice(kit, device, corner=corner, pdk_root=pdk_root)))
    samples = sample(model, bins, 36, 7, 60, ends=False)
    found = held_out_errors(samples, {**card.parameters, **bins.terms, "type": 1})
    for name, (median, _) in card.info.errors["all"].items():
        assert found["all"][name][0] < 2.5 * median, name
    assert found["all"]["gm"][0] < 0.025
    assert found["all"]["gds"][0] < 0.13


@pytest.mark.parametrize("name", shipped_kits())
def test_the_shipped_digest_is_the_kits(pdk_root, name):
    assert shipped_twin(name).digest == kit_digest(name, pdk_root)
