import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
(SEPARATOR,) = re.findall(r"separator: '(.*)'", (ROOT / "mkdocs.yml").read_text())


@pytest.mark.parametrize(
    ("word", "page"),
    [
        ("qcfs", "few-steps"),
        ("quantisation", "export"),
        ("quantization", "export"),
        ("resuming", "runs"),
        ("speck", "export"),
    ],
)
def test_the_search_index_has_the_fields_own_words(word, page):
    text = (ROOT / "docs" / f"{page}.md").read_text().lower()
    assert word in re.split(SEPARATOR, text)
