import pytest

from controller.config import load_config
from controller.config.load import parse_assignment
from controller.config.template import render_template
from controller.errors import InputError
from tests.support import truesoc


@pytest.fixture
def load(tmp_path):
    def load(text, *sets, encoding="utf-8", **environ):
        (tmp_path / "site.toml").write_text(text, encoding)
        return load_config(tmp_path / "site.toml", dict(map(parse_assignment, sets)), environ=environ)

    return load


def test_each_layer_overrides_the_one_before(load):
    text = 'preset = "paper"\n[battery]\npower_mw = 1\nenergy_mwh = 1\nsoc_min = 0.1'
    config = load(text, "battery.power_mw=3", TRUESOC_BATTERY__POWER_MW="2", TRUESOC_BATTERY__ENERGY_MWH="2")
    battery = config.battery
    assert (battery.charge_efficiency, battery.soc_min, battery.energy_mwh, battery.power_mw) == (
        0.99,
        0.1,
        2,
        3,
    )


def test_paths_in_a_file_are_relative_to_it(load, tmp_path):
    config = load('state_dir = "var"\n[device]\nprofile = "mine.toml"')
    assert (config.state_dir, config.device.profile) == (tmp_path / "var", str(tmp_path / "mine.toml"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_loads(load, encoding):
    assert load("# Größe\r\nseed = 4\r\n", encoding=encoding).seed == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "[battery]\npower = 5",
            r"unknown key battery.power \(from .*site.toml\); did you mean battery.power_mw\?",
        ),
        ("power_mw = 5", "did you mean battery.power_mw"),
        ("[battery]\npower_mw = -5", "battery.power_mw = -5 .* greater than 0"),
        ("[battery]\npower_mw = nan", "finite"),
        ("[battery]\npower_mw = true", "should be a number"),
        ("[battery]\nsoc_min = 0.9\nsoc_max = 0.2", "soc_min must be below soc_max"),
        ('preset = "fr"', "'de' or 'paper'"),
        ('[market]\ntimezone = "Berlin"', "such as Europe/Berlin"),
        ("[control]\ntick_seconds = 60", "revert_seconds must be at least twice"),
        ("[battery\n", "not valid TOML.*line 1"),
    ],
)
def test_a_bad_config_names_the_key_and_the_cause(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize("preset", ["de", "paper"])
def test_every_value_that_the_template_shows_is_the_presets(load, preset):
    text = render_template(preset)
    body = [line for line in text.splitlines()[3:] if not line.endswith("...")]
    assert load("\n".join(line.removeprefix("# ") for line in body)).model_dump() == load(text).model_dump()


def test_init_never_overwrites(tmp_path):
    assert truesoc("init", cwd=tmp_path).returncode == 0
    (tmp_path / "truesoc.toml").write_text("# mine")
    again = truesoc("init", cwd=tmp_path)
    assert (again.returncode, again.stderr) == (
        2,
        "truesoc: truesoc.toml exists and is left as it is; name another file\n",
    )
    assert (tmp_path / "truesoc.toml").read_text() == "# mine"


def test_a_choice_may_be_written_in_any_case():
    config = load_config(
        None, {"preset": "PAPER", "margin.policy": "Fixed", "prices.source": "ENTSOE "}, environ={}
    )
    assert config == load_config(
        None, {"preset": "paper", "margin.policy": "fixed", "prices.source": "entsoe"}, environ={}
    )
