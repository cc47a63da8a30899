"""The two promises: what a release saved still loads and resumes, and a program written against it still works."""

import functools
import pathlib

import program
import pytest
import safetensors.torch
import saved
import torch
from cases import assert_same

import torchrls as t

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning.*", "ignore::FutureWarning")
FIRST, SECOND, THIRD = FOLDERS = [pathlib.Path(__file__).with_name(f"format_{number}") for number in (1, 2, 3)]
EXPECTED = {folder: torch.load(folder / "expected.pt") for folder in FOLDERS}
EVERY_SAVED = pytest.mark.parametrize(
    "folder, name",
    [(folder, name) for folder in EXPECTED for name in EXPECTED[folder]["resumed"]],
    ids=lambda value: getattr(value, "name", value),
)


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def pickles(request):
    return torch.load(request.param / "pickles.pt", weights_only=False)


@functools.cache
def loaded(path):
    """Each test takes an entry of its own from these, so they can share the file."""
    return torch.load(path, weights_only=path.stem != "pickles")


def assert_resumes(folder, name, module):
    predictions = saved.KINDS[name][1](module, slice(saved.SAVED_AT, None))
    tolerance = 1e-4 if name in ("float32", "head", "ensemble_head") else 1e-9
    if "ensemble" in name and folder != THIRD:
        # Their mix has been corrected. The candidates must still be where they would have been.
        again, tolerance = saved.KINDS[name][0](), 0.02
        saved.KINDS[name][1](again, slice(None))
        torch.testing.assert_close(
            *(next(e for e in m.modules() if isinstance(e, t.RLS)).theta for m in (module, again))
        )
    torch.testing.assert_close(predictions, EXPECTED[folder]["resumed"][name], atol=tolerance, rtol=0)


@EVERY_SAVED
def test_a_state_dict_resumes(folder, name):
    module = saved.KINDS[name][0]()
    module.load_state_dict(loaded(folder / "state_dicts.pt")[name])
    assert_resumes(folder, name, module)


@EVERY_SAVED
def test_a_pickled_module_resumes_and_can_be_saved_again(folder, name, tmp_path):
    module, fresh = loaded(folder / "pickles.pt")[name], saved.KINDS[name][0]()
    fresh.load_state_dict(module.state_dict())
    assert repr(module) == repr(fresh)
    torch.save(module, tmp_path / "again.pt")
    assert_same(torch.load(tmp_path / "again.pt", weights_only=False).state_dict(), fresh.state_dict())
    assert_resumes(folder, name, module)


def test_a_pickle_keeps_what_no_state_dict_holds(pickles):
    pickles["warned"].update(program.x[0], torch.nan)  # It has warned once, and a second warning would raise here.
    with pytest.raises(ValueError, match="NaN"):
        pickles["plain"].update(program.x[0], torch.nan)
    assert pickles["head"][2].to_linear().weight.dtype == torch.float32


def test_results_states_and_callbacks_unpickle(pickles):
    now = saved.others()
    for name, kind in (("step", t.Step), ("diagnostics", t.Diagnostics)):
        assert isinstance(pickles[name], kind)
        torch.testing.assert_close(pickles[name], now[name])
    assert pickles["warning"] is t.RLSWarning
    assert [*map(type, pickles["callbacks"])] == [*map(type, now["callbacks"])]
    old, new = (t.functional.run(each["functional"], program.x, program.y)[0] for each in (pickles, now))
    torch.testing.assert_close(old.theta, new.theta)


def test_statistics_unpickle_with_all_that_was_recorded():
    old, new = torch.load(THIRD / "pickles.pt", weights_only=False)["statistics"], saved.others()["statistics"]
    assert [*map(type, old)] == [*map(type, new)]
    torch.testing.assert_close((*old, old[0].stderr), (*new, new[0].stderr), equal_nan=True)


def test_the_program_gives_the_same_results():
    found, expected = program.results(), dict(EXPECTED[FIRST]["program"])
    torch.testing.assert_close(found, EXPECTED[THIRD]["program"], atol=1e-7, rtol=1e-7)
    second = dict(EXPECTED[SECOND]["program"])
    for results in (expected, second):  # These come from an ensemble's mix, which has been corrected.
        mixed, results["heads"] = (7, 8, 9, 10, 11, 17, 18), list(results["heads"])
        for i in mixed:
            torch.testing.assert_close(found["heads"][i], results["heads"][i], atol=0.05, rtol=0)
            results["heads"][i] = found["heads"][i]
    torch.testing.assert_close(found, second, atol=1e-7, rtol=1e-7)
    # That release's Huber trusted a lone first row. Leaving it out moves the errors for as long as it is remembered.
    huber = 14
    assert (found["parts"].pop(huber) - expected["parts"][huber]).abs().max() < 0.2
    expected["parts"] = expected["parts"][:huber] + expected["parts"][huber + 1 :]
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=1e-7)


def test_a_saved_fleet_can_be_cut_into_shards():
    old = safetensors.torch.load_file(FIRST / "methods.safetensors")
    whole, old = t.RLS(3, batch_shape=(5,)), {key[6:]: value for key, value in old.items() if key.startswith("plain.")}
    whole.load_state_dict(old)
    for state in (old, whole.state_dict()):
        shard, shared = t.RLS(3, batch_shape=(2,)), ("format_version", "settings", "theta0")
        shard.load_state_dict(
            shard.state_dict() | {key: value[3:] for key, value in state.items() if key not in shared}
        )
        assert torch.equal(shard.P, whole.P[3:])
