"""A note is text to its user, and keeps its code wherever the result goes."""

import copy
import pickle

import pytest

import jaxcred as jc
from jaxcred.results.archive import restore_codes
from jaxcred.tables.notes import Note


@pytest.fixture(scope="module")
def fit():
    book = {"y": [0, 0, 1, 3, 2, 4, None], "use": list("aabbccc"), "one": [1] * 7}
    with pytest.warns(jc.JaxcredWarning):
        return jc.glm("y ~ use + one", book, "poisson", missing="drop")


def reloaded(result, folder):
    result.save(folder / "saved")
    return jc.load(folder / "saved")


def test_codes_survive_saving_pickling_and_copying(fit, tmp_path):
    for again in (
        fit,
        reloaded(fit, tmp_path),
        pickle.loads(pickle.dumps(fit)),
        copy.deepcopy(fit),
    ):
        assert [note.code for note in again.notes] == ["dropped_rows", "aliased", "separation"]
        assert again.notes == fit.notes and again.notes[2].startswith("No finite coefficient")


def test_a_tariff_keeps_the_codes_of_its_fits(fit, tmp_path):
    assert "separation" in [note.code for note in reloaded(jc.tariff(fit), tmp_path).notes]


def test_a_file_keeps_the_code_whatever_the_wording(fit, tmp_path):
    reworded = copy.deepcopy(fit)
    reworded.description.estimates.notes[:] = [Note("singular", "Other words.")]
    loaded = reloaded(reworded, tmp_path)
    with pytest.warns(jc.JaxcredWarning, match="variance on its boundary"):
        loaded.delta_method(lambda point: point.params["Intercept"])


def test_notes_from_before_there_were_codes_get_theirs():
    notes = ["Singular fit: 'g' has a variance of zero.", "No finite estimate exists.", "Dropped."]
    restore_codes({"estimates": {"notes": notes}}, {})
    assert [note.code for note in notes] == ["singular", "separation", "other"]
