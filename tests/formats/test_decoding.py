"""Files in legacy encodings."""

import pytest

import smp
from tests.helpers import run, run_json

TABLE = "from,to,rate,status\nworking,{0},0.25,up\n{0},working,1,failed\n"


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Pompe à eau"),
        ("cp1252", "très usé"),
        ("cp1252", "não há manutenção"),
        ("cp1252", "Ø 20"),
        ("cp1250", "porucha čerpadla"),
        ("cp1250", "błąd łożyska"),
        ("cp1251", "отказ насоса"),
        ("cp1253", "βλάβη αντλίας"),
        ("cp1254", "arızalı çalışıyor"),
        ("cp932", "稼働中 ポンプ"),
        ("gbk", "运行 水泵"),
        ("cp949", "고장"),
    ],
)
def test_an_encoding_is_detected_and_a_word_is_shown(encoding, name, tmp_path):
    (tmp_path / "table.csv").write_text(TABLE.format(name), encoding)
    result = smp.solve(smp.load(tmp_path / "table.csv"))
    assert list(result.model.states) == ["working", name]
    assert any(word in result.warnings[0] for word in name.split())
    assert "--encoding" in result.warnings[0]


def test_the_flag_names_the_encoding(tmp_path):
    (path := tmp_path / "table.csv").write_text(TABLE.format("dégradé"), "cp850")
    found = run_json("solve", path, "--encoding", "cp850")
    assert (list(found["state_probabilities"]), found["warnings"]) == (["working", "dégradé"], [])
    for encoding, words in [("ascii", ":2: this is not readable"), ("hex", "no encoding 'hex'")]:
        code, _, message = run("solve", path, "--encoding", encoding)
        assert code == 2 and words in message


@pytest.mark.parametrize("flags", [[], ["--encoding", "big5"]])
def test_a_legacy_log_beside_a_unicode_model(flags, tmp_path):
    model, log = tmp_path / "model.yaml", tmp_path / "log.csv"
    model.write_text(
        "parameters: {lam: 1}\nstates: {運行: up, 故障: failed}\n"
        "transitions: [{from: 運行, to: 故障, rate: lam}]",
        "utf-8",
    )
    log.write_text("unit,time,state\n1,0,運行\n1,4,故障\n", "big5")
    found = run_json("fit", model, log, "--estimate", "lam", *flags)
    assert found["parameters"]["lam"] == pytest.approx(1 / 4, rel=1e-4)


def test_a_markdown_fence_keeps_the_line_numbers(tmp_path):
    (path := tmp_path / "table.csv").write_text(f"```csv\n{TABLE.format('out')}```\n")
    assert smp.solve(smp.load(path)).availability == pytest.approx(0.8)
    path.write_text(path.read_text().replace("0.25", "-1"))
    with pytest.raises(smp.ModelError, match=":3: "):
        smp.load(path)
