"""The site: the README is its first page, and the README's table of pages is its menu."""

import re
import runpy
import shutil
from pathlib import Path

project = "bids-mcdpc"
release = runpy.run_path(Path(__file__).parents[1] / "bids_mcdpc/_version.py")["__version__"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "bids_mcdpc/atlases/*/README.md"]
exclude_patterns = [".*", "build", "demo", "work"]
extensions = ["myst_parser"]
myst_heading_anchors = 4
myst_fence_as_directive = ["math"]  # this and $$ are the forms that GitHub renders too
myst_enable_extensions = ["dollarmath"]
highlight_language = "text"
html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = html_copy_source = False


def add_menu(app, page, source):
    if page == root_doc:
        pages = re.findall(r"\[(.+?)\]\((\S+)\.md\)", source[0].partition("## Documentation")[2])
        entries = "".join(f"{title} <{path}>\n" for title, path in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n{entries}```\n"


def add_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_menu)
    app.connect("build-finished", add_index)
