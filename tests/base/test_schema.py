import tomllib
from typing import Annotated, Literal

import pytest
from msgspec import Meta
from pinchoff import InputError
from pinchoff.base.schema import Many, Named, Number, Record, convert


class Sampling(Record):
    samples: Annotated[int, Meta(ge=1)]


class Device(Record):
    supply: Number
    w: Many[Number] = ()
    unit: Literal["m", "um"] = "m"
    sampling: Sampling | None = None


class Kit(Record):
    devices: Named[Device] = {}  # noqa: RUF012
    sweep: Many[Device] = ()
    title: str = ""
    gain: Number | None = None


def test_numbers_take_suffixes_and_one_value_is_a_list():
    kit = convert(tomllib.loads('devices.n = { supply = 1, w = "0.13u" }'), Kit)
    assert kit == Kit({"n": Device(1.0, (1.3e-7,))})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("titel = 'a'", "unknown key 'titel'; did you mean 'title'? (it takes devices, sweep, "),
        ("title = 1", "title must be text, not a whole number"),
        ("gain = true", "gain must be a number"),
        ("devices = 1", "devices must be a table, not a whole number"),
        ("devices.n = {}", "devices.n.supply is missing"),
        ("devices.n.supply = 'high'", "devices.n.supply: 'high' is not a number"),
        ("devices.n = { supply = 1, w = [1, nan] }", "devices.n.w[2] = nan is not a finite"),
        ("devices.n = { supply = 1, unit = 'nm' }", "devices.n.unit cannot be 'nm'"),
        ("sweep = [{ supply = 1 }, { suply = 1 }]", "sweep[2]: unknown key 'suply'; did you"),
        ("sweep = { supply = 1, sampling.samples = 0 }", "sweep.sampling.samples must be a whole"),
        ("sweep = { supply = 1, sampling.n = 0 }", "sweep.sampling: unknown key 'n' (it takes sa"),
    ],
)
def test_a_fault_is_named_by_its_key(text, message):
    with pytest.raises(InputError) as raised:
        convert(tomllib.loads(text), Kit)
    assert str(raised.value).startswith(message)
