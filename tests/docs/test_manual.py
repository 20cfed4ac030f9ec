import re

import pytest

from controller.config.load import keys
from controller.config.site import Site
from controller.core.solver import build_planner
from controller.planning.choices import add_choices
from controller.planning.model import build_model
from tests.docs import configuration
from tests.support import ROOT, make_config

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
KEYS = dict(keys())
SECTIONS = "|".join({key.split(".")[0] for key in KEYS if "." in key})


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_config_reference_is_current():
    assert configuration.PAGE.read_text() == configuration.page(), "run: python -m tests.docs.configuration"
    assert all(field.description for field in KEYS.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_config_keys_exist(page):
    text = page.read_text()
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    for key in re.findall(rf"`((?:{SECTIONS})\.[a-z_.]+)(?:`| =)", text):
        is_file = key.endswith((".py", ".toml", ".sock", ".json", ".csv", ".md"))
        assert is_file or any(known == key or known.startswith(f"{key}.") for known in KEYS), key


def test_the_readme_lists_every_page():
    assert {page.name for page in PAGES[1:]} == set(re.findall(r"\(docs/(\w+\.md)", PAGES[0].read_text()))


def test_the_symbol_table_names_real_parts_of_the_model():
    config = make_config("paper")
    site = Site.of(config)
    parts = site, build_planner(config).rule, tuple(site.reserves.values())
    model = add_choices(build_model(*parts), *parts)
    table = (
        (ROOT / "docs" / "method.md").read_text().partition("## From symbol to code")[2].partition("\n## ")[0]
    )
    names = re.findall(r"`model\.(\w+)`", table)
    assert len(names) > 20
    assert [name for name in names if model.component(name) is None] == []
