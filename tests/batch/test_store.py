"""A sweep loses nothing, whatever goes wrong. Drivers and workers are real processes."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfish as jf
from jaxfish.batch import program
from jaxfish.cli.app import run

from support import CATCH, ROOT, YEARS, biomass_path, noisy

X = np.arange(40.0)
DRIVER = """
import sys, jax, numpy as np, jaxfish as jf
def slow(x):
    return jax.lax.fori_loop(0, 2_000_000, lambda _, y: (y + x / y) / 2, 1.0)
"""


def stamps(folder):
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.glob("[cs]*")}


def started(tmp_path, code, **environment):
    (script := tmp_path / "driver.py").write_text(DRIVER + code)
    guard = {
        "PYTHONPATH": f"{ROOT / 'tests' / 'guard'}{os.pathsep}{ROOT}",
        "JAXFISH_TEST_STRAYS": str(tmp_path / "strays"),
    }
    return subprocess.Popen([sys.executable, script], cwd=tmp_path, env=os.environ | guard | environment)


def wait_for_chunks(folder, driver, count=3):
    while len(stamps(folder)) < count:
        assert driver.poll() is None
        time.sleep(0.01)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_driver_keeps_what_was_done_and_two_drivers_finish_it(tmp_path, stop):
    code = "import signal; signal.signal(2, signal.default_int_handler)\n"
    code += 'jf.sweep(slow, np.arange(1.0, 121), chunk_size=2, store="s")'
    driver, folder = started(tmp_path, code), tmp_path / "s"
    wait_for_chunks(folder, driver)
    driver.send_signal(stop)
    assert driver.wait(20) != 0
    done = stamps(folder)
    assert len(done) < 60
    with pytest.raises(jf.InputError, match="Run the sweep again"):
        jf.load(folder)["value"]
    assert [one.wait(200) for one in [started(tmp_path, code) for _ in range(2)]] == [0, 0]
    np.testing.assert_allclose(jf.load(folder)["value"], np.sqrt(np.arange(1, 121)), rtol=1e-14)
    assert done.items() <= stamps(folder).items()


def test_a_damaged_chunk_alone_is_computed_again(tmp_path):
    jf.sweep(jnp.square, X, chunk_size=4, store=tmp_path)
    before, short, flipped = stamps(tmp_path), tmp_path / "chunk-00000003.npz", tmp_path / "chunk-00000007.npz"
    short.write_bytes(short.read_bytes()[:100])
    flipped.write_bytes(flipped.read_bytes().replace(np.float64(29**2).tobytes(), np.float64(1).tobytes()))
    np.testing.assert_array_equal(jf.sweep(jnp.square, X, chunk_size=7, store=tmp_path), X**2)
    assert {name for name, _ in stamps(tmp_path).items() - before.items()} == {short.name, flipped.name}


def test_an_unfinished_sweep_says_how_much_it_holds_and_how_to_finish(tmp_path):
    jf.sweep(jnp.square, X[:38], chunk_size=4, store=tmp_path)
    assert "unfinished" not in repr(jf.load(tmp_path))
    (tmp_path / "chunk-00000009.npz").unlink()
    assert "36 of 38 results, in 9 of 10 chunks" in repr(jf.load(tmp_path))
    (tmp_path / "chunk-00000002.npz").write_bytes(b"PK")
    with pytest.raises(jf.InputError, match=r"32 of 38 results.*Run the sweep again with the same store"):
        jf.load(tmp_path).to_frame()


def test_unfinished_assessments_say_which_stocks_are_lacking(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "assessments-1", tmp_path / "kept")
    (folder / "stock-000000.json").unlink()
    with pytest.raises(jf.InputError, match=r"unfinished. It holds 1 of 2 stocks, and lacks simulated.*assess again"):
        jf.load(folder)


@pytest.mark.parametrize("part", [None, "data", "settings"])
def test_an_unknown_key_in_a_saved_assessment_is_named(tmp_path, part):
    stored = json.loads((ROOT / "tests" / "stored" / "assessment-1.json").read_text())
    stored.get(part, stored)["shpae"] = "fox"
    (tmp_path / "edited.json").write_text(json.dumps(stored))
    with pytest.raises(jf.InputError, match=r"edited.json is 'shpae'"):
        jf.load(tmp_path / "edited.json")


def test_a_full_disk_is_a_clear_error_and_loses_nothing(tmp_path, monkeypatch):
    def save(path, *arrays, real=np.savez):
        if len(stamps(tmp_path)) < 4:
            return real(path, *arrays)
        path.write_bytes(b"PK half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(jf.InputError, match="No space left"):
        patch.setattr(np, "savez", save)
        jf.sweep(jnp.square, X, chunk_size=4, store=tmp_path)
    done = stamps(tmp_path)
    assert len(done) == 4 and len(list(tmp_path.iterdir())) == 5
    np.testing.assert_array_equal(jf.sweep(jnp.square, X, store=tmp_path), X**2)
    assert done.items() <= stamps(tmp_path).items()


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jitted"])
def test_a_store_of_anything_else_is_refused(tmp_path, wrap):
    def scaled(weights):
        return wrap(lambda x: x * jnp.asarray(weights).sum())

    weights = np.ones(5000)
    jf.sweep(scaled(weights), X, store=tmp_path / "s")
    assert jf.sweep(scaled(weights.copy()), X, store=tmp_path / "s")[1] == 5000
    for function, inputs, words in (
        (scaled(weights), X + 1, "inputs"),
        (scaled(weights + (np.arange(5000) == 2500)), X, "function"),
    ):
        with pytest.raises(jf.InputError, match=f"made from other.*{words}"):
            jf.sweep(function, inputs, store=tmp_path / "s")
    with pytest.raises(jf.InputError, match="not a store"):
        jf.sweep(jnp.square, X, store=tmp_path)


def steady(member):
    return jf.equilibrium(member["stock"], jf.ConstantF(member["f"]))


def test_a_grid_is_labelled_in_memory_and_on_disk(tmp_path):
    stocks = {"slow": jf.SurplusProduction(50, 1000), "fast": jf.SurplusProduction(200, 1000)}
    grid = jf.Scenarios(stock=stocks, f=[0.1, -1, 0.4])
    for swept in (
        jf.sweep(steady, grid),
        jf.sweep(steady, grid, store=tmp_path, lazy=True, chunk_size=4),
        jf.load(tmp_path),
    ):
        table = swept.to_frame().set_index(["stock", "f"])
        assert table.status.tolist() == ["ok", "bad_input", "collapsed", "ok", "bad_input", "ok"]
        assert table.biomass["fast", 0.4] == pytest.approx(500)
        assert swept.to_xarray().biomass.sel(stock="slow", f=0.1) == pytest.approx(500)


def test_the_first_format_still_opens():
    table = jf.load(ROOT / "tests" / "stored" / "sweep-1").to_frame()
    np.testing.assert_allclose(table.biomass, 1000 * (1 - table["fishery.f"] / (table["stock.msy"] / 250)))
    assert table.status.tolist() == ["ok"] * 6
    stocks = jf.load(ROOT / "tests" / "stored" / "assessments-1")
    assert stocks.status.name.tolist() == ["ok", "bad_input"] and stocks["simulated"].advice["catch"] > 0


def test_the_first_store_of_a_closed_loop_still_opens():
    assert np.all(jf.load(ROOT / "tests" / "stored" / "evaluation-1")["0.catch"] == np.full((2, 3), 50.0))


def test_the_first_scenarios_file_still_runs(tmp_path):
    assert run(["sweep", str(ROOT / "tests" / "stored" / "scenarios-1.toml"), "--out", str(tmp_path)]) == 0
    table = jf.load(tmp_path).to_frame()
    row = table[(table["stock.k"] == 0.25) & (table["fishery.f"] == 0.5)].iloc[4]
    stock, fishery = jf.SizeStructured(recruitment="beverton-holt", k=0.25), jf.ConstantF(0.5, jf.KnifeEdge(100.0))
    assert len(table) == 3 * 21 * 9 and row.yield_rate == pytest.approx(jf.equilibrium(stock, fishery).yield_rate.sum())


def test_chunks_keep_to_the_memory_budget(tmp_path):
    jf.sweep(lambda x: jnp.sort(jnp.sin(x * jnp.arange(10_000.0)))[::10], np.arange(256.0), memory=1e6, store=tmp_path)
    assert 80_000 * json.loads((tmp_path / "manifest.json").read_text())["chunk_size"] <= 1e6


def test_the_memory_of_a_chunk_is_counted_once_for_each_calculation_and_size(monkeypatch):
    counted, lower = [], program.batched.lower
    monkeypatch.setattr(
        type(program.batched), "lower", lambda _, *given: counted.append(given[1].shape) or lower(*given)
    )
    for shape in (1024, 3), (1024, 3), (1024, 5), (4096, 3), (1024, 3):
        np.testing.assert_allclose(jf.sweep(lambda x: x @ x + 17, np.ones(shape)), shape[1] + 17)
    assert len(counted) == len(set(counted)) == 3


CLUSTER = """
import os, signal, threading, time, pathlib
from jaxfish.batch.workers import local_cluster

def compiled():
    from jaxfish.batch.program import batched
    return batched._cached._cache_size()

def kill_one(client):
    while len(list(pathlib.Path("s").glob("chunk*"))) < 3:
        time.sleep(0.01)
    os.kill(pids[0], signal.SIGKILL)

if __name__ == "__main__":
    os.environ["JAX_ENABLE_X64"] = "0"  # The workers start without this process's precision.
    with local_cluster(2) as client:
        pids = list(client.run(os.getpid).values())
        threading.Thread(target=kill_one, args=(client,)).start()
        x = np.arange(1.0, 81)
        np.testing.assert_allclose(jf.sweep(slow, x, chunk_size=2, client=client, store="s"), x**0.5, rtol=1e-14)
        client.wait_for_workers(2)
        assert pids[0] not in client.run(os.getpid).values()
        np.testing.assert_allclose(jf.sweep(slow, x[:8] + 1, chunk_size=2, client=client), (x[:8] + 1)**0.5, rtol=1e-14)
        assert max(client.run(compiled).values()) == 1
        results = jf.assess({"a": jf.example(), "b": jf.InputError("No.")}, method="annual", client=client, store="a")
    assert results.status.name.tolist() == ["ok", "bad_input"]
"""


@pytest.mark.slow
def test_a_cluster_has_the_caller_s_precision_and_survives_a_lost_worker(tmp_path):
    assert started(tmp_path, CLUSTER).wait(400) == 0
    assert not (tmp_path / "strays").exists()


def test_eight_devices_give_the_same(tmp_path):
    code = """
assert jax.local_device_count() == 8
def member(inputs):
    stock = jf.SurplusProduction(125, 1000)
    run = jf.simulate(stock, jf.ConstantF(inputs[0]), years=3, save_every=3)
    return run.biomass[-1], jax.random.bits(inputs[1])
f, keys = np.linspace(0, 0.4, 37), jax.random.split(jax.random.key(0), 37)
biomass, bits = jf.sweep(member, (f, keys), chunk_size=12)
end = 1000 * (1 - 2 * f)
np.testing.assert_allclose(biomass, end / (1 + (end / 1000 - 1) * np.exp(-3 * (0.5 - f))), rtol=1e-8)
np.testing.assert_array_equal(bits, jax.vmap(jax.random.bits)(keys))
from jaxfish.batch.program import batched
assert len(batched(jax.numpy.square, np.ones(16)).sharding.device_set) == 8
"""
    assert started(tmp_path, code, JAX_NUM_CPU_DEVICES="8").wait(300) == 0


def test_a_batch_of_assessments_resumes(tmp_path):
    stocks = {
        f"../{seed}": jf.Observations(YEARS, CATCH, noisy(biomass_path(CATCH, 100, 1000), 0.1, seed))
        for seed in range(3)
    }
    first = jf.assess(stocks, method="annual", store=tmp_path).to_frame()
    (tmp_path / "stock-000001.json").write_text("{")
    before = stamps(tmp_path)
    pd.testing.assert_frame_equal(jf.assess(stocks, method="annual", store=tmp_path).to_frame(), first)
    assert len(stamps(tmp_path).items() - before.items()) == 1
    with pytest.raises(jf.InputError, match="other settings"):
        jf.assess(stocks, method="annual", shape="fox", store=tmp_path)


PLAN = """
verb = "equilibrium"
[stock]
kind = "SurplusProduction"
msy = [100, 125]
k = 1000
[fishery]
kind = "ConstantF"
f = {from = 0.1, to = 0.3, count = 3}
"""


def test_the_command_runs_a_grid(tmp_path, capsys):
    (tmp_path / "plan.toml").write_text(PLAN)
    assert run(["sweep", str(tmp_path / "plan.toml"), "--out", str(tmp_path / "out")]) == 0
    table = pd.read_csv(tmp_path / "out" / "results.csv")
    np.testing.assert_allclose(table.biomass, [750, 500, 250, 800, 600, 400])
    assert "6 runs: 6 ok" in capsys.readouterr().out
    assert run(["info"]) == 0 and "Precision: float64" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("ConstantF", "__import__('os')", "fishery.kind"),
        ("k = 1000", "K = 1000", "Choose one of: kind, msy, k"),
        ("k = 1000", "", "not a whole SurplusProduction"),
        ("[100, 125]", "[100, -1]", "msy must be"),
        ("[100, 125]", '["a"]', "must hold numbers"),
        ("count = 3", "count = 100000000000", "or fewer"),
        ("equilibrium", "simulate", "years must be"),
        ("[stock]", "[stock", "Cannot read"),
        ("[stock]", "[stok]\n[stock]", "'stok'"),
        ("[stock]", "years = 5\n[stock]", "'years'"),
        ("f = {", "selectivity = {size = 500}\nf = {", "fishery.selectivity is a table of size, with no kind"),
        ("f = {", "selectivity = {kind = 'KnifeEdge', sise = 5}\nf = {", "'sise'"),
        ("k = 1000", "k = {value = 1000, unit = 't'}", "'unit'"),
        ("k = 1000", "k = {value = {low = 1}}", "stock.k holds a table of low"),
        ('"SurplusProduction"\nmsy = [100, 125]\nk = 1000', '"SizeSpectrum"\ntime_step = "-1"', "but is -1.0"),
        ("k = 1000", "k = true", "stock.k holds True"),
        ("count = 3", "count = 3, step = 1", "'step'"),
        ("count = 3", "count = 3, log = 'false'", "fishery.f.log"),
        ("from = 0.1, ", "", "a range with no from"),
    ],
)
def test_a_bad_plan_is_refused_before_anything_is_written(tmp_path, capsys, old, new, words):
    (tmp_path / "plan.toml").write_text(PLAN.replace(old, new))
    assert run(["sweep", str(tmp_path / "plan.toml"), "--out", str(tmp_path / "out")]) == 2
    assert words in capsys.readouterr().err and not (tmp_path / "out").exists()
