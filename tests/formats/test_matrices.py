"""Labelled matrices, whose answers follow from a birth and death chain."""

import numpy as np
import pandas as pd
import pytest

import smp

STEP = ",new,worn,out\nnew,0.8,0.2,0\nworn,0,0.5,0.5\nout,1,0,0\n"
RATES = "Q;new;worn;out\nnew;-0,2;0,2;\nworn;-;-0,5;0,5\nout;1;–;-1\n"


def loaded(tmp_path, text, **statuses):
    (tmp_path / "matrix.csv").write_text(text, "utf-8")
    return smp.load(tmp_path / "matrix.csv", **statuses)


@pytest.mark.parametrize(
    "text",
    [
        STEP,
        RATES,
        "out,worn,new,\n0,0.2,0.8,new\n0.5,0.5,0,worn\n0,0,1,out\n",
        "Wear\n\nfrom \\ to,OUT,New,Worn,Sum\nnew,,80%,20%,100%\n"
        "worn,50%,-,50%,100%\nout,,100%,,1\n",
        '"new","worn","out"\n"new",4/5,1/5,0\n"worn",0,1/2,1/2\n"out",1,0,0\n',
        ",,new,worn,out\n,new,80,20,\n,worn,,50,50\n,out,100,,\n,Total,180,70,50\n",
        "\t1\t2\tout\n1\t-0.2\t0.2\t0\n2\t0\t-0.5\t0.5\nout\t1\t0\t-1\n",
    ],
)
def test_the_same_chain_written_otherwise(text, tmp_path):
    result = smp.solve(loaded(tmp_path, text, failed="out"))
    assert (result.mtsf, result.unavailability) == pytest.approx((7, 1 / 8))
    causes = {"'Sum' was ignored": "Sum" in text, "totals": "Total" in text}
    causes["one step"] = result.method != "markov"
    expected = [words for words, applies in causes.items() if applies]
    assert len(result.warnings) == len(expected)
    assert all(words in warning for words, warning in zip(expected, result.warnings))


def test_frames_workbooks_statuses_and_units(tmp_path):
    names = ["new", "worn", "out"]
    values = [[-0.2, 0.2, np.nan], [0, -0.5, 0.5], [1, None, -1]]
    frame = pd.DataFrame(values, names, names)[names[::-1]]
    assert "--failed" in smp.solve(smp.load(frame)).warnings[0]
    frame.assign(status=["up", "up", "failed"]).rename_axis("rate (FIT)").to_excel(
        tmp_path / "q.xlsx"
    )
    assert smp.solve(smp.load(frame, failed="out")).mtsf == pytest.approx(7)
    assert smp.solve(smp.load(tmp_path / "q.xlsx")).mtsf == pytest.approx(7e9)
    table = pd.DataFrame({"From": ["a"], "To": ["b"], "MTTF (d)": [3]})
    assert smp.solve(smp.load(table, failed="b")).mtsf == pytest.approx(3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (",a,b\na,0.9,0.5\nb,0.1,0.5\n", ":2: .*columns sum to 1.*transpose"),
        (",a,b\na,-1,3\nb,1,-3\n", ":2: .*columns sum to 0"),
        (STEP.replace("0.5,0.5", "0.5,0.4"), ":3: .*'worn' sums to 0.9"),
        (STEP.replace("\nworn", "\nwron"), ":3: .*did you mean 'worn'"),
        (STEP.replace("out,1,0,0\n", ""), ":1: .*'out' has no row"),
        (STEP.replace("0.8", "high"), ":2: 'high' is not a number"),
        (STEP.replace("0.8,0.2", "1.2,-0.2"), ":2: .*negative"),
        (STEP.replace("0.8,0.2", "0,8,0,2"), ":2: .*more cells"),
        (RATES.replace("Q", "Q (1/km)"), ":1: .*no unit"),
    ],
)
def test_an_error_gets_its_line(text, words, tmp_path):
    with pytest.raises(smp.ModelError, match=words):
        loaded(tmp_path, text)


# Rows and columns both sum to 1, so only the corner tells a → b → c from a → c.
BOTH_WAYS = "{},a,b,c\na,0.5,0.5,0\nb,0,0.5,0.5\nc,0.5,0,0.5\n"


@pytest.mark.parametrize(
    ("corner", "steps"),
    [
        *(
            (own, 4)
            for own in ["", "from\\to", "From / To", "to → from ↓", "columns: to; rows: from"]
        ),
        *(
            (own, 2)
            for own in ["to\\from", "To / From", "from → / to ↓", "to ← from", "next\\current"]
        ),
    ],
)
def test_the_corner_says_which_way_the_transitions_go(corner, steps, tmp_path):
    model = loaded(tmp_path, BOTH_WAYS.format(corner), failed="c")
    assert smp.solve(model).mtsf == pytest.approx(steps)


def test_a_corner_that_leaves_the_way_open_is_refused(tmp_path):
    with pytest.raises(smp.ModelError, match=r":1: .*leaves open"):
        loaded(tmp_path, BOTH_WAYS.format("to"))
    with pytest.raises(smp.ModelError, match=r"column 'new' sums to 1\.8.*rows sum to 1"):
        loaded(tmp_path, f"to\\from{STEP}")


@pytest.mark.parametrize(
    ("text", "years"),
    [
        (f"Per 2 years\n{STEP}", 14),
        (f"Wear, in steps of 2 years\n{STEP}", 14),
        (f"Wear (2 years)\n{STEP}", 14),
        (f"P (per 2 years){STEP}", 14),
        (f"% per year{STEP}".replace("0.8,0.2", "80%,20%"), 7),
        (f"{STEP}\nEach step is 3 years\n", 21),
        (f"Rates per 2 years\n{RATES}", 14),
        (RATES.replace("\n", "\n;1/year;1/year;1/year\n", 1), 7),
        (f"{RATES}Note: rates per year\n", 7),
        ("Q (% per year),new,worn,out\nnew,-20%,20%,\nworn,,(50),50\nout,100,,100-\n", 7),
    ],
)
def test_a_unit_in_the_title_the_corner_or_a_footnote(text, years, tmp_path):
    result = smp.solve(loaded(tmp_path, text, failed="out"))
    assert (result.mtsf, result.model.time_unit) == (pytest.approx(years), "years")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"Wear (10 years)\n{RATES}", ":1: '10 years' in"),
        (f"{RATES}From the handbook\n", ":5: the text 'From the handbook'"),
        (RATES.replace("out\n", "out;;note\n", 1).replace("-1\n", "-1;7\n"), "column 5 has no"),
    ],
)
def test_what_is_not_used_is_named(text, words, tmp_path):
    result = smp.solve(loaded(tmp_path, text, failed="out"))
    assert result.mtsf == pytest.approx(7) and words in result.warnings[0]


@pytest.mark.parametrize(
    ("title", "steps"),
    [
        ("Columns = from / rows = to", 2),
        ("Rows are the next state, columns are the current state", 2),
        ("Transitions from column to row", 2),
        ("Wear (to\\from)", 2),
        ("From state", 2),
        ("Rows: from; columns: to", 4),
        ("From rows to columns", 4),
        ("From the handbook; the rows add up to one", 4),
    ],
)
def test_a_title_says_which_way_the_transitions_go(title, steps, tmp_path):
    result = smp.solve(loaded(tmp_path, f'"{title}"\n{BOTH_WAYS.format("")}', failed="c"))
    assert result.mtsf == pytest.approx(steps)


@pytest.mark.parametrize(
    ("title", "corner", "words"),
    [("Transposed", "", "leaves open"), ("Columns = from / rows = to", "from\\to", "contradicts")],
)
def test_a_title_that_leaves_the_way_unclear_is_refused(title, corner, words, tmp_path):
    with pytest.raises(smp.ModelError, match=words):
        loaded(tmp_path, f"{title}\n{BOTH_WAYS.format(corner)}")


@pytest.mark.parametrize(("corner", "words"), [("Q x1e-6 (1/h)", "1e-6' in"), ("Q (%)", "'%' in")])
def test_a_scale_in_the_corner_is_named(corner, words, tmp_path):
    result = smp.solve(loaded(tmp_path, RATES.replace("Q", corner), failed="out"))
    assert words in result.warnings[0]
