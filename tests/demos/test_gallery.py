import json
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.serial
def test_each_entry_has_its_picture_and_its_notebook():
    gallery, files = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts/gallery.py"))), []
    plugins = SimpleNamespace(_current_plugin="gallery")
    gallery.on_files(files, SimpleNamespace(site_dir="", use_directory_urls=False, plugins=plugins))
    site = {file.src_uri: file for file in files}
    page = gallery.on_page_markdown((ROOT / "docs/gallery.md").read_text("utf-8"))
    links = re.findall(r"\]\((.*?)\)", page)
    assert all(link in site or (ROOT / "docs" / link).exists() for link in links)
    notebooks = [json.loads(site[link].content_string) for link in links if link.endswith("ipynb")]
    assert len(notebooks) == page.count("\n## ") > 10
    assert all(notebook["cells"][0]["cell_type"] == "markdown" for notebook in notebooks)
