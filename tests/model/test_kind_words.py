"""What a label's words tell."""

import pytest

from edf2arrow.model.kind_words import kind_by_word


@pytest.mark.parametrize(
    ("label", "kind"),
    [("EEG LOC-A2", "EOG"), ("SEEG LOC1", "SEEG"), ("EEG C3", "EEG"), ("Clock", None)],
)
def test_the_first_kind_with_a_whole_word_counts(label, kind):
    assert kind_by_word(label, {"EEG": "eeg"}) == kind
