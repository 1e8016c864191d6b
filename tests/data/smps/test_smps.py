"""SMPS files: small ones solved by hand, round trips, and damage."""

import re
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import epistock
from epistock import InputError
from support import ROOT, random_problem, solve

# Stock X at 2, or buy Y later at 5, for a demand of 10, 20 or 30.
CORE = """\
* a comment
NAME          SHOP
ROWS
 N  COST
 L  ROOM
 G  MEET
COLUMNS
    X         COST      2.0            ROOM      1.0
    X         MEET      1.0
    Y         COST      5.0            MEET      1.0
RHS
    RIGHT     ROOM      100.0          MEET      15.0
BOUNDS
 UP BND       Y         50.0
ENDATA
"""
TIME = """\
TIME          SHOP
PERIODS
    X         ROOM                     NOW
    Y         MEET                     LATER
ENDATA
"""
DEMAND = """\
INDEP         DISCRETE
    RIGHT     MEET      10.0           LATER     0.25
    RIGHT     MEET      20.0           LATER     0.5
    RIGHT     MEET      30.0           LATER     0.25
"""
BLOCKS = """\
BLOCKS        DISCRETE
 BL B1        LATER     0.5
    RIGHT     MEET      10.0
    Y         COST      3.0
 BL B1        LATER     0.5
    RIGHT     MEET      30.0
"""
SCENARIOS = """\
SCENARIOS     DISCRETE
 SC LOW       'ROOT'    0.5            LATER
    Y         COST      3.0            MEET      0.5
 SC HIGH      LOW       0.5            LATER
    RIGHT     MEET      30.0
"""
PUBLIC = ROOT.parent / "shared" / "smps"


@pytest.fixture
def shop(tmp_path):
    def write(random=DEMAND, core=CORE, time=TIME):
        texts = {"cor": core, "tim": time, "sto": f"STOCH         SHOP\n{random}ENDATA\n"}
        (tmp_path / "shop").mkdir(exist_ok=True)
        for suffix, text in texts.items():
            (tmp_path / "shop" / f"shop.{suffix}").write_text(text)
        return tmp_path / "shop"

    return write


def optimum(case, **arguments):
    result = solve(case, solver="highs", **arguments)
    assert result.status == "optimal"
    return pytest.approx(result.objective, rel=1e-9)


def independent(*lines, header="DISCRETE"):
    return f"INDEP {header}\n" + "".join(f" {line}\n" for line in lines)


@pytest.mark.parametrize(
    ("random", "expected"),
    [
        (DEMAND, 52.5),
        (DEMAND.replace("LATER", "").replace("RIGHT", "RHS"), 52.5),
        (DEMAND + independent("Y COST 1 0.5", "Y COST 3.0D0 0.5"), 40),
        (independent("X MEET 1 0.5", "X MEET 0.5 0.5"), 30 + 5 * 7.5 / 2),
        (DEMAND + independent("UP BND Y 2 LATER 0.5", "UP BND Y 1e30 LATER 0.5"), 56 + 2.5),
        (DEMAND + independent("RIGHT COST -10 0.5", "RIGHT COST -30 0.5"), 72.5),
        (independent("RIGHT MEET -5 0.25", "RIGHT MEET 5 0.75", header="DISCRETE ADD"), 40),
        (independent("RIGHT MEET 1 0.25", "RIGHT MEET 2 0.75", header="DISCRETE MULTIPLY"), 60),
        (
            independent("Y ROOM 0 0.5", "Y ROOM 100 0.5") + independent("X COST 6 1"),
            6 * 14.1414141414 + 5 * 0.8585858586,
        ),
        (BLOCKS, 20 + 3 * 20 / 2),  # the second outcome keeps the first one's price
        (SCENARIOS, 60),  # HIGH keeps its parent's price, so stocking all of its 30 is best
    ],
)
def test_stochastics(shop, random, expected):
    assert optimum(shop(random)) == expected


def edited(old, new, text=CORE):
    assert old in text
    return text.replace(old, new)


INTEGER = edited(
    "COLUMNS\n",
    "COLUMNS\n M 'MARKER' 'INTORG'\n",
    edited("    Y ", " M 'MARKER' 'INTEND'\n    Y ", CORE.replace("       Y ", " Y ")),
)


@pytest.mark.parametrize(
    ("core", "expected"),
    [
        (edited("BOUNDS\n", "RANGES\n RNG ROOM 70\nBOUNDS\n"), 60),
        (edited("BOUNDS\n", "BOUNDS\n FX BND X 5\n"), 10 + 75),
        (edited("BOUNDS\n", "BOUNDS\n UP BND X -1\n"), -2 + 5 * 21),
        (edited("BOUNDS\n", "BOUNDS\n BV BND X\n"), 2 + 5 * 19),
        (edited("BOUNDS\n", "BOUNDS\n UP BND X 12.5\n", INTEGER), 24 + 5 * (4 + 4.5)),
        (INTEGER, 2 + 5 * 19),
        (edited("RHS\n", "RHS\n RIGHT COST -7\n"), 59.5),
        (edited("ROWS\n", "OBJSENSE\n MAX\nROWS\n"), 200 + 250),
        (edited(" L  ROOM", " N  FREE\n L  ROOM", edited("RHS\n", " Z FREE 9\nRHS\n")), 52.5),
        (edited("    RIGHT ", "          ").replace("\n", "\r\n"), 52.5),
    ],
)
def test_core(shop, core, expected):
    assert optimum(shop(core=core)) == expected


@pytest.mark.parametrize(
    ("kind", "width", "sides"), [("G", -4, (0, 4)), ("L", 4, (-4, 0)), ("E", 4, (0, 4)), ("E", -4, (-4, 0))]
)
def test_range_moves_with_a_random_right_hand_side(shop, kind, width, sides):
    core = edited(" G  MEET", f" {kind}  MEET", edited("BOUNDS\n", f"RANGES\n RNG MEET {width}\nBOUNDS\n"))
    form = epistock.load(shop(core=core)).form
    found = np.column_stack([form.row_lower[:, 1], form.row_upper[:, 1]])
    assert found.tolist() == np.add.outer([10, 20, 30], sides).tolist()


def test_explicit_periods_may_come_in_any_order(shop):
    time = "TIME\nPERIODS EXPLICIT\n A\n B\nROWS\n COST A\n ROOM B\n MEET B\nCOLUMNS\n X B\n Y A\nENDATA\n"
    result = solve(shop(time=time), solver="highs")
    assert (result.objective, result.first_stage.to_dict()) == (40, {"Y": 0})


def test_names_with_spaces_in_the_fixed_format(shop):
    texts = (text.replace("MEET", "M ET") for text in (DEMAND, CORE, TIME))
    assert optimum(shop(*texts)) == 52.5


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("*SENSE:Maximize\n", 2 * 100 + 5 * 50),
        ("* sense: MAX \n", 2 * 100 + 5 * 50),
        ("*SENSE:Minimize\n", 52.5),
        ("*SENSE:Maximize\nOBJSENSE\n MIN\n", 52.5),
        ("* It makes no sense: maximize nothing\n", 52.5),
    ],
)
def test_the_sense_may_be_given_in_a_comment(shop, start, expected):
    assert optimum(shop(core=start + CORE)) == expected


def test_comments_with_both_senses_are_refused(shop):
    with pytest.raises(InputError, match="line 2: the comments give both senses"):
        epistock.load(shop(core="*SENSE:Maximize\n*SENSE:Minimize\n" + CORE))


@pytest.mark.parametrize(
    "comment", [" $ a remark", "\t$remark", "   $ ROOM 7", " $", "\n   $ alone", "\n$ alone"]
)
@pytest.mark.parametrize("names", [{}, {"MEET": "M ET"}, {"MEET": "$EET", " Y  ": " $Y ", "RIGHT": "$IGHT"}])
def test_a_dollar_starts_a_comment_unless_it_starts_a_name(shop, comment, names):
    texts = [DEMAND, CORE, TIME]
    for old, new in names.items():
        texts = [text.replace(old, new) for text in texts]
    assert optimum(shop(*(text.replace("\n", f"{comment}\n") for text in texts))) == 52.5


@pytest.mark.parametrize("core", ["shop.cor", "shop.mps"])
@pytest.mark.parametrize("stem", ["shop3", "shop-3"])
@pytest.mark.parametrize("is_folder", [False, True])
def test_an_extensive_form_beside_the_files_is_not_the_core(shop, core, stem, is_folder):
    folder = shop()
    epistock.export(folder, folder.parent / "whole.mps")
    (folder.parent / "whole.mps").rename(folder / f"{stem}.mps")
    (folder / "shop.cor").rename(folder / core)
    random = (folder / "shop.sto").rename(folder / f"{stem}.sto")
    assert optimum(folder if is_folder else random) == 52.5


def test_an_mps_core_beside_another_problem_is_still_the_core(shop):
    folder = shop(core=CORE.replace("5.0  ", "0.0  "))
    (folder / "shop2.mps").write_text(CORE)
    for suffix in ("tim", "sto"):
        (folder / f"shop2.{suffix}").write_text((folder / f"shop.{suffix}").read_text())
    assert optimum(folder / "shop2.sto") == 52.5


def test_any_of_the_files_names_the_problem(shop):
    assert epistock.load(shop(SCENARIOS) / "shop.sto").scenario_names == ("LOW", "HIGH")


@pytest.mark.parametrize(
    ("random", "mean", "deviation"),
    [
        (DEMAND, 20, 50**0.5),
        (independent("RIGHT MEET 10 LATER 22", header="UNIFORM"), 16, 12**0.5),
        (independent("RIGHT MEET 20 LATER 9", header="NORMAL"), 20, 3),
    ],
)
def test_sampling(shop, random, mean, deviation):
    drawn = [
        epistock.problem(shop(random), scenarios=count, seed=seed).form.row_lower[:, 1]
        for count, seed in ((4000, 1), (50, 1), (50, 2))
    ]
    assert (drawn[0].mean(), drawn[0].std()) == pytest.approx((mean, deviation), rel=0.04)
    assert drawn[0][:50].tolist() == drawn[1].tolist() != drawn[2].tolist()


def test_too_many_scenarios_are_refused_unless_drawn(shop):
    lines = [f"{at} {n + 1} 0.01" for at in ("RIGHT MEET", "Y COST", "X COST") for n in range(100)]
    with pytest.raises(InputError, match=r"1,000,000 scenarios.*--scenarios N"):
        epistock.load(shop(independent(*lines)))
    assert len(epistock.problem(shop(independent(*lines)), scenarios=5).scenario_names) == 5


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"core": edited("2.0 ", "2.O ")}, r"shop.cor, line 8: '2.O' is not a number"),
        (
            {"core": edited("X         MEET", "X         MEAT")},
            r"line 9: Unknown row 'MEAT'. Did you mean 'MEET'",
        ),
        ({"core": edited("ENDATA\n", "")}, r"shop.cor, line 14: .* without ENDATA"),
        ({"core": edited("BOUNDS", " OTHER MEET 1\nBOUNDS")}, r"line 13: RHS is called 'OTHER'"),
        ({"core": edited("BOUNDS", "QUADOBJ")}, r"line 13: Unknown section 'QUADOBJ'"),
        ({"core": edited("15.0", "1e30")}, r"line 12: 1e30 is too large"),
        (
            {"core": edited("5.0            MEET", "5.0  ROOM")},
            r"shop.tim, line 4: the row 'ROOM' is in the first",
        ),
        ({"time": edited("ENDATA", " Y MEET LAST\nENDATA", TIME)}, r"shop.tim, line 5: .* two stages"),
        ({"random": edited("0.5", "0.4", DEMAND)}, r"shop.sto, line 3: .* add up to 0.9\."),
        ({"random": DEMAND + BLOCKS}, r"line 8: .* already random, through line 3"),
        ({"random": independent("RIGHT MEET 1 2", header="NORMAL")}, r"line 3: .* continuous.*--scenarios N"),
        ({"random": independent("RIGHT MEET 1 2", header="GAMMA")}, r"line 2: Unknown distribution"),
    ],
)
def test_faults_name_their_file_and_line(shop, files, message):
    with pytest.raises(InputError, match=message):
        epistock.load(shop(**files))


def test_missing_or_doubled_file(shop):
    folder = shop()
    (folder / "other.sto").write_text("")
    with pytest.raises(InputError, match=r"both 'other\.sto' and 'shop\.sto'"):
        epistock.load(folder)
    (folder / "shop.tim").unlink()
    with pytest.raises(InputError, match=r"time file .* is missing"):
        epistock.load(folder)


@pytest.mark.parametrize(
    ("file", "text", "line"),
    [
        ("core", CORE, "    RIGHT     ROOM      100.0          MEET      15.0\n"),
        ("core", CORE, "    X         MEET      1.0\n"),
        ("core", CORE, " UP BND       Y         50.0\n"),
        ("random", BLOCKS, "    Y         COST      3.0\n"),
    ],
)
def test_a_repeated_entry_counts_once_unless_it_differs(shop, file, text, line):
    once = numbers_of(epistock.load(shop(**{file: text})))
    assert numbers_of(epistock.load(shop(**{file: edited(line, line * 2, text)}))) == once
    with pytest.raises(InputError, match=r"line \d+: .* has a second value"):
        epistock.load(shop(**{file: edited(line, line + line.replace(".0\n", ".5\n"), text)}))


def test_rounded_probabilities_are_rescaled_with_a_notice(shop, caplog):
    random = independent(*(f"RIGHT MEET {demand} 0.1667" for demand in range(10, 70, 10)))
    assert optimum(shop(random)) == 2 * 40 + 5 * (10 + 20) / 6
    assert "shop.sto, line 3: the probabilities of RIGHT MEET add up to 1.0002" in caplog.text


@pytest.mark.parametrize("pattern", ["shop-{}.sto", "SHOP_{}.STO", "shop{}.stoch", "shop.sto.{}"])
def test_several_stochastics_files_share_one_core(shop, pattern):
    folder = shop()
    (folder / "shop.sto").unlink()
    (folder / "sh.cor").write_text("another problem")
    for demand in (8, 27):
        (folder / pattern.format(demand)).write_text(
            f"STOCH\n{independent(f'RIGHT MEET {demand} 1')}ENDATA\n"
        )
    assert [optimum(folder / pattern.format(demand)) for demand in (8, 27)] == [16, 54]
    with pytest.raises(InputError, match=r"are stochastics files\. Pass the one"):
        epistock.load(folder / "shop.cor")


def test_a_tiny_entry_is_read(shop):
    form = epistock.load(shop(core=edited("ROOM      1.0", "ROOM      1e-14"))).form
    assert form.matrix(0)[0, 0] == 1e-14


def numbers_of(problem):
    names = "probability", "constant", "cost", "lower", "upper", "entry_values", "row_lower", "row_upper"
    return [problem.form.plan_size, *(getattr(problem.form, name).tolist() for name in names)]


def damage(text, rng):
    """The text with one fault, and whether the fault may leave a valid file that means something else."""
    lines = text.splitlines(keepends=True)
    at, word = rng.integers(len(lines)), rng.choice(list(re.finditer(r"\S+", text)))
    before, after = text[: word.start()], text[word.end() :]
    junk = rng.choice(["?", "nan", "1e999", "1,5", "1_0", "--1", "\x00", "é", "٣", "9" * 400 + "x"])
    is_label = word[0] in ("X", "Y", "LOW", "HIGH")  # a new name declares a new column or scenario
    return [
        (text[: rng.integers(len(text) - 1)], False),
        (before + junk + after, is_label),
        (before + word[0] + " " + junk + after, False),
        (before + after, word[0] in ("MEET", "COST", "ROOM")),
        ("".join(lines[: at + 1] + lines[at:]), False),
        ("".join(lines[:at] + lines[at + 1 :]), lines[at].startswith(" ")),
        (before + word[0][::-1] + after, True),
    ][rng.integers(7)]


@pytest.mark.parametrize("seed", range(3))
def test_damage_is_refused_by_line_or_changes_nothing(shop, seed):
    rng, folder = np.random.default_rng(seed), shop((DEMAND, BLOCKS, SCENARIOS)[seed])
    intact, refused = numbers_of(epistock.load(folder)), 0
    for _ in range(300):
        file = folder / f"shop.{rng.choice(['cor', 'tim', 'sto'])}"
        text = file.read_text()
        damaged, may_differ = damage(text, rng)
        file.write_text(damaged, encoding="utf-8")
        try:
            assert may_differ | (numbers_of(epistock.load(folder)) == intact), damaged
        except InputError as error:
            assert re.search(r"shop\.(cor|tim|sto), line \d+: \S", str(error)), damaged
            refused += 1
        file.write_text(text)
    assert refused > 150


def awkward(name):
    """A maximisation with a constant, integers, free and two-sided parts, and random bounds and entries."""
    k = int(name[-1])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a b", "RHS"], within=pyo.NonNegativeIntegers)
    m.RHS = pyo.Var(bounds=(None, -1 - k))
    m.y = pyo.Var(bounds=(-k, None if k else 3))
    m.OBJ = pyo.Constraint(expr=(1, m.x["a b"] + m.x["RHS"], 7.5))
    m.band = pyo.Constraint(expr=(-k, m.y - k * m.x["RHS"], 2 + 2 * k))
    if k == 1:
        m.rare = pyo.Constraint(expr=m.RHS + m.x["a b"] <= 0)
    m.gain = pyo.Objective(expr=3 * m.x["a b"] + (k + 1) * m.y + m.RHS + 10 * k, sense=pyo.maximize)
    m.first_stage = [m.x]
    return m


@pytest.mark.parametrize("out", ["copy.smps", "copy"])
def test_round_trip(tmp_path, out):
    problems = [
        epistock.problem(awkward, scenarios=3),
        epistock.load("farmer"),
        *map(random_problem, range(4)),
    ]
    for problem in problems:
        epistock.export(problem, tmp_path / out)
        assert optimum(tmp_path / out) == solve(problem, solver="highs").objective


def test_pyomo_model_of_a_matrix_form_is_the_same_problem(tmp_path):
    original = epistock.problem(awkward, scenarios=3)
    epistock.export(original, tmp_path / "copy")
    read = epistock.load(tmp_path / "copy")
    assert optimum(read.scenario_creator, scenarios=read.scenario_names) == solve(original).objective


def test_export_keeps_its_source_and_refuses_curves(shop, cli, tmp_path):
    folder = shop()
    for out in (folder, folder / "shop.smps"):
        status, _, err = cli("export", folder / "shop.cor", "--scenarios", 2, "--out", out)
        assert (status, "would be overwritten" in err) == (2, True)
    assert (folder / "shop.cor").read_text() == CORE
    assert cli("export", "--penalty", "quadratic", "--out", tmp_path / "curved.smps")[0] == 2
    assert [path.name for path in tmp_path.iterdir()] == ["shop"]


def test_sampled_run_repeats(shop, cli, tmp_path):
    assert cli("solve", shop(), "--scenarios", 7, "--seed", 3, "--out", tmp_path / "out")[0] == 0
    assert optimum(shop(), scenarios=7, seed=3) == epistock.rerun(tmp_path / "out").objective


@pytest.mark.skipif(not Path(PUBLIC).is_dir(), reason="the public problems are not part of the project")
@pytest.mark.parametrize(("solver", "gap"), [("highs", 1e-6), ("benders", 1e-6), ("ph", 1e-4)])
@pytest.mark.parametrize(
    ("name", "published"), [("lands", 381.853333), ("airlift", 249101.672072), ("pltexp", -9.479354)]
)
def test_published_optima(name, published, solver, gap):
    result = solve(PUBLIC / name, solver=solver, gap=gap)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(published, rel=gap)
