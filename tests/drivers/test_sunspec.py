"""SunSpec as devices have it: a droop that is only borrowed, optional points, and odd discovery."""

import pytest

from drivers import Command, DeviceError
from drivers.diagnosis import rehearse, sample_all
from drivers.modbus import model711
from tests.drivers.bank import Bank, model, talking_to
from tests.drivers.rig import RELEASED, Grid, connected, rig

GRID_CODE = {"deadband_over": 200, "deadband_under": 200, "slope_over": 5000, "slope_under": 2000}
GRID_CODE |= {"response_time": 5, "lowest_power": 0}
NO_RESERVE, RESERVE = Command(power_mw=1), Command(power_mw=1, fcr_mw=4)
BY_CONTROLLER = Command(power_mw=1, fcr_mw=4, device_droop=False)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr("drivers.sequences.SETTLE_S", 0)


async def droop(site):
    samples = await site.driver.sample(frozenset(model711.POINTS) - {"droop_adopt", "droop_revert_left"})
    return {name: sample.raw for name, sample in samples.items()}


async def active(site):
    shown = await droop(site)
    return {name: shown[f"active_{name}"] for name in GRID_CODE}


async def install_grid_code(site):
    await site.driver.read()
    raws = [
        *((f"spare_{name}", raw) for name, raw in GRID_CODE.items()),
        ("droop_adopt", 2),
        ("droop_enable", 1),
    ]
    async with site.driver._turn() as deadline:
        await site.driver.links.all[0].write(raws, deadline)


async def test_the_grid_codes_droop_is_untouched_while_the_controller_computes_fcr():
    async with rig() as site:
        await install_grid_code(site)
        found = await droop(site)
        for command in (BY_CONTROLLER, NO_RESERVE):
            await site.driver.write(command)
        await site.driver.release()
        assert await droop(site) == found


@pytest.mark.parametrize("grid_code", [True, False])
async def test_the_droop_is_given_back_as_it_was_found(grid_code):
    async with rig() as site:
        if grid_code:
            await install_grid_code(site)
        found = await droop(site)
        for fcr_mw in (4, 8):
            await site.driver.write(Command(power_mw=1, fcr_mw=fcr_mw))
        fcr_set = dict.fromkeys(("deadband_over", "deadband_under"), 10) | {
            "slope_over": 475,
            "slope_under": 475,
        }
        assert await active(site) == fcr_set | {"response_time": 1, "lowest_power": -100}
        await site.driver.write(NO_RESERVE)
        assert await droop(site) == found


async def test_the_grid_codes_droop_returns_after_the_daemon_has_died():
    async with rig() as site:
        await install_grid_code(site)
        await site.driver.write(RESERVE)
        site.jump(4 * 3600)
        assert (await active(site), (await droop(site))["droop_enable"]) == (GRID_CODE, 1)


async def test_a_later_daemon_knows_what_an_earlier_one_found():
    async with rig() as site:
        await install_grid_code(site)
        await site.driver.write(RESERVE)
        async with connected(site.emulator.settings()) as later:
            await later.write(Command(power_mw=1, fcr_mw=2))
        async with connected(site.emulator.settings()) as last:
            await last.write(BY_CONTROLLER)
        assert (await active(site), (await droop(site))["droop_revert_time"]) == (GRID_CODE, 0)


async def test_a_droop_that_the_first_release_left_running_is_not_delivered_twice():
    async with rig(frequency=Grid(49.9)) as site:
        async with connected(site.emulator.settings(profile=str(RELEASED / "sunspec.toml"))) as released:
            await released.write(RESERVE)
        assert site.plant.power_mw == 3
        await site.driver.write(Command(power_mw=3, fcr_mw=4, device_droop=False))
        assert site.plant.power_mw == 3


@pytest.mark.parametrize(("exponent", "fcr_mw"), [(-3, 4), (-2, 8)])
async def test_a_slope_that_would_be_rounded_is_refused_and_leaves_no_earlier_one(exponent, fcr_mw):
    async with rig(frequency=Grid(49.8)) as site:
        site.emulator.inject("coarse_slope", value=exponent)
        await site.driver.write(Command(power_mw=0, fcr_mw=1.9))
        assert site.plant.power_mw == pytest.approx(1.9)
        with pytest.raises(DeviceError, match=r'nearest .* control.fcr = "controller"'):
            await site.driver.write(Command(power_mw=1, fcr_mw=fcr_mw))
        assert site.plant.power_mw == 1


async def test_a_slow_adoption_is_waited_for_while_setpoints_go_on():
    async with rig(frequency=Grid(49.9)) as site:
        site.emulator.inject("slow_adoption", value=2.5)
        for second in range(3):
            with pytest.raises(DeviceError, match="still adopting"):
                await site.driver.write(Command(power_mw=second, fcr_mw=4))
            assert site.plant.power_mw == second
            site.jump(1)
        await site.driver.write(RESERVE)
        assert site.plant.power_mw == 3


async def test_a_refused_set_is_named_undone_and_not_offered_on_every_tick():
    async with rig() as site:
        await install_grid_code(site)
        found = await droop(site)
        site.emulator.inject("strict_droop")
        for _ in range(4):
            writes = site.emulator.writes
            with pytest.raises(DeviceError, match=r'did not adopt .* control.fcr = "controller"'):
                await site.driver.write(RESERVE)
        assert site.emulator.writes == writes + 3
        assert await droop(site) == found | {"droop_result": model711.FAILED}


def device(changes=None):
    points = {
        701: (153, {4: [3, 1], 10: [0], 115: [0x8000, 2], 120: [0x8000]}),
        702: (50, {2: [10000], 45: [2]}),
        704: (65, {22: [0] * 11, 55: [0]}),
        802: (62, {11: [50], 17: [0], 19: [0], 22: [3], 56: [0], 58: [0], 60: [0xFFFD]}),
    }
    chain = [0x5375, 0x6E53]
    for number, (length, values) in points.items():
        chain += model(number, length, values | (changes or {}).get(number, {}))
    return [*chain, 0xFFFF, 0]


@pytest.mark.parametrize(
    ("changes", "shown"),
    [
        ({}, {"ready": True, "remote": True, "rated_mw": 1, "charge_limit_mw": None, "soh": None}),
        ({701: {4: [3, 0]}}, {"ready": False}),
        ({802: {17: [1]}}, {"remote": False}),
        ({702: {26: [6000], 34: [2500]}}, {"rated_mw": 0.6, "charge_limit_mw": 0.25}),
        ({704: {14: [1, 300], 54: [0xFFFF]}}, {"discharge_limit_mw": 0.3, "charge_limit_mw": None}),
        ({704: {14: [0, 300], 54: [0xFFFF]}}, {"discharge_limit_mw": None, "invalid": ()}),
        ({704: {14: [1, 0], 54: [0]}}, {"discharge_limit_mw": 0}),
        ({704: {14: [1, 50], 54: [0]}, 702: {26: [6000]}}, {"discharge_limit_mw": 0.3}),
        ({704: {14: [1, 50], 54: [0]}, 702: {2: [0xFFFF]}}, {"discharge_limit_mw": 0.5}),
        ({704: {14: [1], 54: [0]}}, {"invalid": ("discharge_limit_mw",)}),
        ({802: {13: [91], 37: [3405], 40: [3298]}}, {"soh": 0.91, "cell_max_v": 3.405, "cell_min_v": 3.298}),
    ],
)
async def test_what_bears_on_whether_power_will_flow(changes, shown):
    async with talking_to(Bank({(1, 3, 40000): device(changes)}), "sunspec", mw=1) as driver:
        reading = await driver.read()
    assert {field: getattr(reading, field) for field in shown} == shown


async def test_a_model_711_that_has_no_active_set_yet_and_no_optional_point():
    class Adopting(Bank):
        def answer(self, unit, request):
            reply = super().answer(unit, request)
            if self.writes[-1:] == [(16, at + 3, [2])]:
                self.registers |= {(1, 3, at + 14 + i): self.registers[1, 3, at + 24 + i] for i in range(6)}
            return reply

    chain = device()[:-2]
    at = 40000 + len(chain)
    droop_model = model(711, 32, {2: [0, 0, 1, 2], 11: [0xFFFD, 0xFFFB, 0x8000], 22: [0x8000], 32: [0x8000]})
    bank = Adopting({(1, 3, 40000): [*chain, *droop_model, 0xFFFF]})
    async with talking_to(bank, "sunspec", mw=1) as driver:
        (finding,) = rehearse(driver, await sample_all(driver), [0.4], device_droop=True)
        assert "no reversion timer" in finding.text
        await driver.write(Command(power_mw=0, fcr_mw=0.4))
        assert [bank.registers[1, 3, at + offset] for offset in (2, 15, 17, 18, 19)] == [1, 10, 10, 950, 950]
        await driver.write(Command(power_mw=0))
    assert bank.registers[1, 3, at + 2] == 0


async def test_check_names_a_timer_that_the_device_lacks():
    bank = Bank({(1, 3, 40000): device({704: {31: [0xFFFF, 0xFFFF]}})})
    async with talking_to(bank, "sunspec", mw=1) as driver:
        (finding,) = rehearse(driver, await sample_all(driver), [], device_droop=False)
    assert finding.is_problem
    assert "does not implement revert_time" in finding.text


@pytest.mark.parametrize(("left_s", "renewals"), [(29, 0), (19, 1), (0xFFFFFFFF, 0)])
async def test_a_timer_that_setpoints_do_not_restart_is_renewed(left_s, renewals):
    bank = Bank({(1, 3, 40000): device({704: {31: [0, 30, left_s >> 16, left_s & 0xFFFF]}})})
    async with talking_to(bank, "sunspec", mw=1) as driver:
        await driver.write(Command(power_mw=0.1))
    assert [words for _, _, words in bank.writes].count([0, 30]) == renewals


@pytest.mark.parametrize("decoy", [[0] * 70, [0x5375, 0x6E53, 0xFFFF], [0x5375, 0x6E53] * 3])
async def test_a_device_that_answers_at_every_base(decoy):
    bank = Bank({(1, 3, 40000): decoy, (1, 3, 0): decoy, (1, 3, 50000): device()})
    async with talking_to(bank, "sunspec", mw=1) as driver:
        assert (await driver.read()).soc == 0.5


def older_device(inverter=103, ceiling_on=0, more=()):
    """Its model 124 starts at 40002, and allows 5 kW of charge."""
    storage = {2: [5000], 5: [0], 8: [615], 12: [100, 100, 0, 0, 0, 0, 0], 22: [0xFFFF], 25: [0]}
    chain = [
        0x5375,
        0x6E53,
        *model(124, 24, storage),
        *model(123, 24, {4: [1, 60], 9: [ceiling_on], 23: [0]}),
    ]
    if inverter > 110:
        chain += model(inverter, 60, {22: [0xC51C, 0x4000, 0x4247, 0xEB85], 48: [4]})
    else:
        chain += model(inverter, 50, {14: [0xFF06, 1, 4998, 0xFFFE], 38: [4]})
    return Bank({(1, 3, 40000): [*chain, *more, 0xFFFF]})


@pytest.mark.parametrize("inverter", [101, 102, 103, 111, 112, 113])
@pytest.mark.parametrize(("ceiling_on", "limit_mw"), [(1, 0.003), (0, None)])
async def test_the_older_models(inverter, ceiling_on, limit_mw):
    bank = older_device(inverter, ceiling_on)
    async with talking_to(bank, "sunspec-legacy", mw=0.004) as driver:
        reading = await driver.read()
        await driver.write(Command(power_mw=-0.002))
    assert (reading.soc, reading.power_mw, reading.frequency_hz, reading.ready) == (
        0.615,
        -0.0025,
        pytest.approx(49.98),
        True,
    )
    assert (reading.rated_mw, reading.discharge_limit_mw) == (0.005, limit_mw)
    assert [(at - 40002, words) for _, at, words in bank.writes] == [
        (15, [30]),
        (17, [1]),
        (12, [0xFFD8, 40]),
        (5, [3]),
    ]


@pytest.mark.parametrize(
    ("power_kw", "percents"),
    [(2, [25, -40]), (-2, [-25, 40]), (2.07, [25, -40]), (2.2, [27, -43]), (-2.09, [-25, 41]), (0, [0, 0])],
)
async def test_each_share_of_the_older_models_has_its_own_base(power_kw, percents):
    ratings = model(120, 26, {3: [1200, 1], 25: [800, 1]}) + model(121, 30, {2: [1000], 22: [1]})
    bank = older_device(ceiling_on=1, more=ratings)
    async with talking_to(bank, "sunspec-legacy", mw=0.01) as driver:
        reading = await driver.read()
        await driver.write(Command(power_mw=power_kw / 1000))
    assert (reading.rated_mw, reading.discharge_limit_mw) == (0.005, 0.006)
    assert (16, 40002 + 12, [percent & 0xFFFF for percent in percents]) in bank.writes
    assert 8 * percents[0] >= -5 * percents[1], "the two limits leave no power between them"


@pytest.mark.parametrize(("timer_s", "from_grid"), [(0, 0), (3600, 1)])
async def test_a_stop_lifts_the_limits_and_then_puts_back_what_was_found(timer_s, from_grid):
    bank, places = older_device(), [(1, 3, 40002 + offset) for offset in (5, 15, 17)]
    bank.registers |= zip(places, (0, timer_s, from_grid), strict=True)
    async with talking_to(bank, "sunspec-legacy", mw=0.005) as driver:
        for power_mw in (0.001, -0.002):
            await driver.write(Command(power_mw=power_mw))
        bank.writes.clear()
        await driver.release()
    assert bank.writes[:2] == [(16, 40002 + 12, [0, 0]), (16, 40002 + 5, [0])]
    assert [bank.registers[place] for place in places] == [0, timer_s, from_grid]


async def test_the_timer_stays_while_the_limits_cannot_be_lifted():
    bank = older_device()
    async with talking_to(bank, "sunspec-legacy", mw=0.005) as driver:
        await driver.write(Command(power_mw=0.001))
        bank.stuck = {40002 + 5}
        with pytest.raises(DeviceError, match="limit_mode"):
            await driver.release()
    assert bank.registers[1, 3, 40002 + 15] == 30
