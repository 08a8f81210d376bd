import numpy as np
import pytest
from same_settings import assert_same_structure
from simulated_stocks import simulated_stock

import ssfilter as sf
from ssfilter.fisheries import StockModel, demo_stock, read_stock, write_config, write_stock
from ssfilter.fisheries.config.files import settings_for

# Later versions must go on reading this.
FORMAT_1 = """format = 1
ages = "1-6"
fbar_ages = "2-4"
[numbers]
recruitment = "beverton-holt"
plus_group = true
sd = ["1", "2,6", "3-5"]
heavy_tails = [0.1, 0, 0, 0, 0, 0]
[fishing]
states = ["2", 3, "4+"]
correlation = "equal"
sd = "all"
heavy_tails = 0.2
[catch]
sd = ["2", "3-6 as old"]
correlation = ["2-4", "4-6"]
[catch.scaling]
1990-1991 = ["all"]
1995 = ["2-3 as young"]
1996 = ["2-3 as young", "4-6"]
[surveys.Spring]
kind = "survey"
plus_group = true
catchability = ["1", "2-5"]
power = ["1"]
sd = ["1-2", "3-5 as old"]
heavy_tails = 0.3
[surveys.autumn]
use = false
"""


def sharing(keys):
    return np.unique(keys, return_inverse=True)[1].reshape(keys.shape) - (keys < 0).any()


def test_format_1_means_what_it_says(tmp_path):
    (tmp_path / "model.toml").write_text(FORMAT_1, encoding="utf-16")
    settings = settings_for(demo_stock(), tmp_path / "model.toml")
    catch, spring, autumn = settings.fleets
    assert (settings.recruitment, catch.fishing.correlation, settings.f_tails) == (
        "beverton-holt",
        "equal",
        0.2,
    )
    assert catch.fishing.states.tolist() == [-1, 0, 1, 2, 2, 2]
    assert settings.number_sds.tolist() == [0, 1, 2, 2, 2, 1]
    sds = np.array([fleet.sds for fleet in settings.fleets])
    assert sharing(sds).tolist() == [[-1, 0, 1, 1, 1, 1], [2, 2, 1, 1, 1, -1], [-1] * 6]
    assert catch.correlations.tolist() == [-1, 0, 0, 1, 1]
    assert settings.catch_scales[:, [1, 5]].tolist() == [[0, 0], [1, 1], [2, -1], [2, 3]]
    assert spring.powers.tolist() == [0, -1, -1, -1, -1, -1]
    assert catch.plus_group and spring.plus_group
    assert [catch.tails, spring.tails, autumn.tails] == [0, 0.3, 0]
    write_config(demo_stock(), tmp_path / "again.toml", tmp_path / "model.toml")
    assert_same_structure(settings, settings_for(demo_stock(), tmp_path / "again.toml"))


def test_every_shared_configuration_survives_as_toml(shared, tmp_path):
    cases = [(folder, config) for folder in (shared / "stocks").iterdir() for config in (None, "none")]
    cases += [(file.parents[1], file) for file in shared.glob("stocks/*/expected/*.cfg")]
    for number, (folder, config) in enumerate(cases):
        stock, file = read_stock(folder), tmp_path / f"{number}.toml"
        write_config(stock, file, config)
        assert_same_structure(settings_for(stock, config), settings_for(stock, file))


def test_effort_and_biomass_survive_as_toml_and_an_empty_one_is_the_default(tmp_path):
    stock, config = simulated_stock(0)
    write_config(stock, tmp_path / "model.toml", config)
    assert_same_structure(settings_for(stock, config), settings_for(stock, tmp_path / "model.toml"))
    assert_same_structure(settings_for(stock, {}), settings_for(stock, "none"))


def test_a_folders_toml_comes_before_its_cfg_and_says_so(tmp_path):
    write_stock(demo_stock(), tmp_path)
    (tmp_path / "model.cfg").write_text("$fbarRange\n1 2")
    (tmp_path / "model.toml").write_text('fbar_ages = "5-6"')
    settings = settings_for(read_stock(tmp_path), None)
    assert settings.ages[settings.fbar_ages].tolist() == [5, 6]
    assert "model.toml, and not the model.cfg" in settings.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2", "line 1: format is 2, and this version of ssfilter reads format 1"),
        ("\nages = 1-6", "line 2: this is not TOML"),
        ('ages = "six"', 'line 1: ages must be a range such as "2-6"'),
        ('fbar_ages = "5-9"', "line 1: fbar_ages must span fished ages within 1-6"),
        (
            "[numbers]\n\nrecruits = 1",
            "line 3: numbers.recruits is not a setting here. Did you mean 'recruitment'",
        ),
        ('[numbers]\nrecruitment = "hockey"', "line 2: numbers.recruitment cannot be 'hockey'"),
        ('[numbers]\nsd = ["1", "3-6"]', r"line 2: numbers.sd leaves out age\(s\) 2"),
        ('[catch]\nsd = [\n"1-3",\n"3-6"]', "line 2: catch.sd has age 3 in two groups"),
        ('[catch]\ncorrelation = ["2"]', "takes ranges within which neighbours are correlated"),
        ('[catch]\ncatchability = ["2"]', "catch.catchability is not a setting here"),
        ("[catch]\nheavy_tails = 2", "must be a number from 0 to 1"),
        ('[catch.scaling]\n1990-1992 = "all"\n1991 = "all"', "line 3: .* scales 1991 a second time"),
        ("[fishing]\nstates = []", "leaves no age with fishing"),
        ("[surveys.sprung]", "line 1: surveys.sprung is not one of the stock's. Did you mean 'spring'"),
        ('surveys.spring.sd = ["1-6"]', "line 1: surveys.spring.sd has 1-6, and the ages here are 1-5"),
        ('[surveys.spring]\nkind = "effort"', "the fleet has no effort data"),
        ('[surveys.spring]\nkind = "ssb"', "kind cannot be 'ssb'"),
        ("[surveys.spring]\nuse = 0", "use must be true or false"),
        (
            "[numbers]\nrecruit_breaks = [2000]",
            'line 2: numbers.recruit_breaks needs recruitment = "constant"',
        ),
        ('[numbers]\nrecruitment = "constant"\nrecruit_breaks = [2024]', "leaves a level without recruits"),
        ('[fishing]\ncorrelation = "separable"\nsd = "all"', "line 3: .* does not apply to a separable F"),
        ('[surveys.spring]\ncvs = "none.dat"', "line 2: .*none.dat, and there is no such file"),
        ('[catch.extra_sd]\n1900 = "all"', "names the year 1900, which catch does not have"),
        ('[biology.maturity]\nsd = "all"', "line 2: biology.maturity.sd is not a setting here"),
    ],
)
def test_a_mistake_is_refused_at_its_line(tmp_path, text, message):
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(sf.InputError, match=message):
        StockModel(demo_stock(), tmp_path / "model.toml")
