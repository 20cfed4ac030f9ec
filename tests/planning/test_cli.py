import json

from tests.support import truesoc


def test_plan_prints_json_and_a_labelled_table():
    answer = json.loads(truesoc("plan", "--soc", "0.97", "--preset", "paper", "--json").stdout)
    steps = answer["plan"]["steps"]
    assert (answer["synthetic_prices"], len(steps["time"]), steps["soc"][0]) == (True, 72, 0.97)
    assert max(steps["fcr_mw"]) > 9
    assert "SYNTHETIC prices" in truesoc("plan", "--soc", "0", "--preset", "paper").stdout


def test_a_soc_in_percent_is_refused_with_the_mend():
    result = truesoc("plan", "--soc", "55")
    assert (result.returncode, result.stderr) == (
        2,
        "truesoc: --soc must be from 0 to 1, not 55; for 55 % write 0.55\n",
    )
