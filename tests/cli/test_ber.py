import csv
import json
import shutil
from pathlib import Path

import pytest
from reference import FIXTURES, ROOT
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unfolded_vfem.plot import read_results
from unfolded_vfem.settings.experiment_file import read_experiment
from unfolded_vfem.simulation.runner import plan
from unfolded_vfem.simulation.store import Store

SMALL = "ber --octal 7 5 --info-bits 16 --iterations 2 --batch 16 --ebn0 3"


def blocks(folder="results"):
    data = [
        json.loads(line)["data"] for line in Path(folder, "counts.jsonl").read_text().splitlines()
    ]
    return [(d["key"], d["first"], d["frames"]) for d in data if "first" in d]


def counts(folder="results"):
    return [row[:7] for row in read_results(folder)]


def test_single_curve_writes_the_documented_files(vfem_command):
    printed = vfem_command(
        "ber --scenario I --users 2 --detector ddf-aided --schedule hybrid --iterations 2 "
        "--estimate noise+amplitude --amplitude-error 0.3 --ebn0 3 30 --frames 21 --seed 1 --threads 1 --out o"
    )
    with open("o/results.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(r["ebn0_db"], r["iteration"], r["frames"], r["bits"]) for r in rows[:4]] == [
        (e, i, "21", "5376") for e in ("3", "30") for i in "12"
    ]
    assert (
        float(rows[0]["ber_low"]) < int(rows[0]["bit_errors"]) / 5376 < float(rows[0]["ber_high"])
    )
    assert (
        rows[-1]["curve"] == "single-user bound"
        and rows[-1]["ber"] == "0"
        and float(rows[-1]["ber_high"]) > 0
    )
    assert f"0 in {int(rows[-1]['bits']):,}" in printed
    assert (
        Path("o/results.png").read_bytes()[1:4] == b"PNG"
        and Path("o/results.pdf").read_bytes()[:4] == b"%PDF"
    )


def test_a_point_stops_on_frame_errors_or_at_its_cap(vfem_command):
    vfem_command(SMALL + " 40 --frame-errors 20 --max-bits 1e4")
    noisy, clean = (row for row in read_results("results")[:4] if row.iteration == 2)
    assert 20 <= noisy.frame_errors < 36 and noisy.frames % 16 == 0
    assert clean.frames == 160 and clean.frame_errors == 0


def test_more_work_adds_only_what_is_missing(vfem_command):
    vfem_command(SMALL + " --frames 21")
    first = counts()
    vfem_command(SMALL + " --frame-errors 15")
    vfem_command(SMALL + " 4 --frame-errors 40 --max-bits 3e4")
    vfem_command(SMALL + " 4 --frame-errors 40 --max-bits 3e4 --threads 2 --out unbroken")
    assert counts() == counts("unbroken")
    frames = [
        (key, index) for key, start, count in blocks() for index in range(start, start + count)
    ]
    assert len(frames) == len(set(frames))
    before = blocks()
    vfem_command(SMALL + " --frames 21")
    assert blocks() == before and counts() == first


def test_changed_settings_weights_or_source_neither_mix_nor_overwrite(vfem_command):
    def key(flags):
        vfem_command(f"ber --ebn0 3 --frames 2 {flags}")
        return read_results("results")[0].key

    shutil.copy(ROOT / "examples" / "own_detector.py", "mine.py")
    shutil.copy(ROOT / "checkpoints" / "gaussian-I-3.safetensors", "w.safetensors")
    keys = [
        key(""),
        key("--seed 2"),
        key("--detector mine.py:SoftCanceller"),
        key("--checkpoint w.safetensors"),
    ]
    assert [row.curve for row in read_results("results")][::3] == [
        "w",
        "fixed receiver",
        "single-user bound",
    ]
    assert key("--checkpoint gaussian-I-3") == keys[-1]
    shutil.copy(FIXTURES / "weights-1.safetensors", "w.safetensors")
    Path("mine.py").write_text(Path("mine.py").read_text() + "\n# edited\n")
    keys += [key("--checkpoint w.safetensors"), key("--detector mine.py:SoftCanceller")]
    assert len(set(keys)) == 6 and set(keys) <= {block[0] for block in blocks()}
    assert read_results("results/results.1.csv")[0].key == keys[0]


def test_a_second_run_on_a_folder_is_refused(vfem_command):
    with Store(Path("results")):
        assert "another run is using" in vfem_command(SMALL + " --frames 2", 1)


def test_any_setting_is_swept_and_receivers_share_frames(vfem_command):
    Path("e.yaml").write_text(
        "ebn0: 3\nframes: 9\niterations: 2\nsweep: {users: [2, 3], schedule: [flooding, hybrid]}\nlabel: g\n"
    )
    vfem_command("ber e.yaml --frames 8")
    rows = read_results("results/e.csv")
    assert [(r.curve, r.x, r.bits) for r in rows[::2]] == [
        (f"g, schedule {s}", k, 1024 * k) for s in ("flooding", "hybrid") for k in (2, 3)
    ]
    assert [r.bit_errors for r in rows[:4]] == [
        r.bit_errors for r in rows[4:]
    ]  # equal LLRs, by Sherman-Morrison


SHIPPED = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * path.stem.startswith("detectors"))
    for path in sorted((ROOT / "eval").glob("*.yaml"))
]


@pytest.mark.parametrize("path", SHIPPED)
def test_shipped_experiments_print_and_run(vfem_command, path):
    Path("copy.yaml").write_text(vfem_command(f"ber {path.stem} --print"))
    has_fixed_length = any(word in path.read_text() for word in ("ldpc", ".alist", "pusch"))
    flags = {"ebn0_db": "12" if path.stem == "detectors-coded" else "9"}
    flags |= {} if has_fixed_length else {"info_bits": "24"}
    jobs, _ = plan([read_experiment(Path("copy.yaml"), flags)], "cpu")
    rates = [job.run(0, 2)["bit_errors"][-1] / 2 / job.simulator.bits_a_frame for job in jobs]
    assert min(rates) < 0.1


def test_tensorboard_has_learned_beside_fixed(vfem_command):
    vfem_command("ber --checkpoint ddf-aided-II-4 --ebn0 4 --frames 2 --tensorboard")
    learned, fixed = (
        EventAccumulator(f"results/tensorboard/ebn0_db=4.0/{run}").Reload()
        for run in ("ddf-aided-II-4", "fixed receiver")
    )
    rows = read_results("results")
    for run, own in (learned, rows[:4]), (fixed, rows[4:8]):
        assert [e.value for e in run.Scalars("3 errors by iteration/BER")] == pytest.approx(
            [r.ber for r in own], abs=3e-4
        )
        total = run.Scalars("1 free energy by iteration/total")
        assert [e.step for e in total] == [1, 2, 3, 4]
        assert [e.value * 32 * 260 for e in total] == pytest.approx(
            [r.free_energy for r in own], rel=1e-3
        )
        terms = [
            run.Scalars(f"1 free energy by iteration/{t}")[2].value
            for t in ("expected energy", "divergence from prior", "parameter prior")
        ]
        assert sum(terms) == pytest.approx(total[2].value, rel=1e-5)
        assert (
            run.Scalars("4 mutual information by iteration/decoder")[-1].value
            > run.Scalars("4 mutual information by iteration/decoder")[0].value
        )
        assert len(run.Scalars("5 estimation error by iteration/channel")) == 4
        assert (
            run.Histograms("7 signed LLRs by iteration/decoder")[0].histogram_value.num
            == 2 * 32 * 128
        )
    sweeps = [e.value for e in fixed.Scalars("2 free energy by sweep/total")]
    assert len(sweeps) == 19 and sweeps[1:7] == sorted(sweeps[1:7], reverse=True)
    assert len(learned.Scalars("6 learned schedule by sweep/sweep_temperature")) == 18


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ber fig9", "nearest is 'fig"),
        ("ber missing.yaml", "no experiment file missing.yaml"),
        ("ber --users 0", "users: expected a whole number from 1 to 1024"),
        ("ber --generators 23 35", "octal: [23, 35]"),
        ("ber --scenario II --detector exact", "2^32"),
        ("ber --taps proakis-b --detector ddf", "DDF does not work on a channel with memory"),
        ("ber --scenario II --correlation 0.2", "belongs to channel 'correlated'"),
        ("ber --detector gaussian --sweeps 3", "option of GaussianSISO 'sweeps'"),
        ("ber --detector os:system", "no nn.Module class"),
        ("ber --detector nowhere:Thing", "No module named"),
        ("ber --users 1024 --info-bits 1e7", "exceeds the limit"),
        ("ber --m-step user", "sequential or hybrid"),
        ("ber --device cuda:99", "GPUs"),
        ("plot nothing.csv", "nothing.csv: No such file"),
        ("train --config nope", "unknown recipe"),
    ],
)
def test_mistakes_get_one_line(vfem_command, line, message):
    printed = vfem_command(line, 1)
    assert message in printed and len(printed.splitlines()) == 1


def test_a_mistyped_flag_gets_the_nearest(vfem_command):
    assert "nearest is --iterations" in vfem_command("ber --iteration 3", 2)
