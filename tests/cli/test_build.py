"""`build --cards` gives a netlist all that it needs, without a checkout."""

import json
from pathlib import Path

from pinchoff.base.resources import cards_dir


def test_the_shipped_files_are_copied_and_an_edited_copy_is_kept(cli):
    copies = json.loads(cli("build", "--cards", "my cards", "--json").out)["cards"]
    shipped = {path.name: path.read_bytes() for path in cards_dir().iterdir()}
    assert {Path(copy).name: Path(copy).read_bytes() for copy in copies} == shipped
    again = cli("build", "--cards", "my cards", "-o", "p.osdi")
    assert again.status == 0 and again.out.endswith("p.osdi\n")

    edited = Path("my cards/sky130_01v8.lib")
    edited.write_text("* mine\n")
    refused = cli("build", "--cards", "my cards")
    assert refused.status == 2 and "sky130_01v8.lib differs" in refused.err
    assert edited.read_text() == "* mine\n"
