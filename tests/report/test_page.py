import re

from pinchoff.report.figures import new_figure, render
from pinchoff.report.page import Page, Verdict

HOSTILE = r"<script>x</script> {{ 7*7 }} $\nonsense{$"


def hostile_figure():
    figure, (axes,) = new_figure(title=HOSTILE, panel=(9, 4))
    axes.semilogy([1, 2], [1e-9, 1], label=HOSTILE)
    axes.set(title=HOSTILE, ylabel="$I_D$")
    axes.set_xticks([1, 2], [HOSTILE, "b"])
    axes.annotate(HOSTILE, (1, 1))
    axes.legend()
    return figure


def test_users_text_is_never_markup():
    page = Page(HOSTILE, HOSTILE)
    page.heading(HOSTILE)
    with page.section(HOSTILE):
        page.paragraph(Verdict(HOSTILE, passed=False))
        page.bullets([HOSTILE])
        page.code(HOSTILE)
        page.table([HOSTILE, "x"], [[HOSTILE, 1.23456]])
    page.figure(hostile_figure(), HOSTILE)
    html = page.html()
    assert "<script" not in html
    assert html.count("&lt;script&gt;x&lt;/script&gt; {{ 7*7 }}") == 12
    assert re.search(r"<details>.*>1\.235<.*</details>.*<figure>", html, re.DOTALL)
    assert re.findall(r'(?:src|href)="(\w+):', html) == ["data"]


def test_figures_are_repeatable_and_keep_their_own_mathtext():
    figure = hostile_figure()
    assert render(figure, "svg") == render(hostile_figure(), "svg")
    axis = figure.axes[0].yaxis
    assert all(text.get_parse_math() for text in [axis.label, *axis.get_ticklabels()])


def test_one_page_serves_the_terminal_and_markdown_too():
    page = Page("Title")
    page.paragraph(Verdict("PASS", passed=True))
    page.table(["Name", "Value"], [["a|\x1b", 1.23456]])
    with page.section("Closed"):
        page.paragraph("hidden")
    with page.section("Open", expanded=True):
        page.bullets(["@all"])
    assert page.text() == "Title\nPASS\n\nName    Value\na|\\x1b  1.235\n\nOpen\n  @all"
    assert page.markdown().split("\n\n") == [
        "## Title",
        "**PASS**",
        "| Name | Value |\n|---|---|\n| ` a\\|\\x1b ` | 1.235 |",
        "#### Open",
        "- ` @all `\n",
    ]
