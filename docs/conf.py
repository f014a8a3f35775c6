"""Sphinx builds the manual from the root of the checkout, with the README as its first page.

The pages are plain Markdown, so they read the same in a clone. The table of contents comes from the
README's list of pages, and the reference from the help of the public names and the commands.
"""

import importlib
import re
import shutil
import textwrap
from pathlib import Path

import typer.main
from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.nodes import make_refnode
from typer.testing import CliRunner

import ett_gym
from ett_gym.cli._commands import app as commands

project, release = "ett-gym", ett_gym.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/**", "baselines/*.md", "experiments/README.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", f"ett-gym {release}", False
highlight_language, smartquotes = "none", False
html_static_path = html_css_files = ["manual.css"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "inherited-members": "object", "undoc-members": True}
autodoc_member_order, autodoc_typehints, autodoc_preserve_defaults = "alphabetical", "none", True
napoleon_google_docstring, napoleon_use_ivar = False, True
napoleon_use_param = napoleon_use_rtype = False
nitpicky = True
# An argument's type is written in words, as in "preset name or path".
nitpick_ignore_regex = [("py:class", ".*")]


def _contents(readme: str) -> str:
    """A table of contents for each item of the README's list of pages."""
    manual, trees = readme.partition("## Manual")[2].partition("\n## ")[0], []
    for caption, links in re.findall(r"^- \*\*(.+?)\.\*\*(.*(?:\n  .*)*)", manual, re.MULTILINE):
        pages = "\n".join(re.findall(r"\]\((\S+)\.(?:md|rst)\)", links))
        trees.append(f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```")
    return "\n\n".join(trees)


def _commands() -> str:
    """The help of each command."""
    sections = []
    for name in typer.main.get_command(commands).commands:
        shown = CliRunner().invoke(commands, [name, "--help"], prog_name="ett-gym")
        sections.append(f"## ett-gym {name}\n\n```text\n{textwrap.dedent(shown.stdout)}```")
    return "\n\n".join(sections)


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += f"\n\n{_contents(source[0])}\n"
    elif page == "docs/commands":
        source[0] += f"\n\n{_commands()}\n"
    elif page == "docs/tasks":
        tasks = "\n".join(dict.fromkeys(re.findall(r"\]\((tasks/\S+)\.md\)", source[0])))
        source[0] += f"\n\n```{{toctree}}\n:hidden:\n\n{tasks}\n```\n"
    elif page == "docs/reference":
        source[0] += "\n\n```{toctree}\n:hidden:\n:glob:\n\nreference/*\n```\n"


def _headings(
    app: Sphinx, what: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """An environment's help has Markdown's headings, as Gymnasium's does."""
    lines[:] = [re.sub(r"^## ", ".. rubric:: ", line) for line in lines]


def _skip_other_libraries(
    app: Sphinx, what: str, name: str, member: object, skip: bool, options: object
) -> bool | None:
    """Inherited members are shown only if they are ours."""
    code = getattr(member, "fget", getattr(member, "func", member))
    is_ours = str(getattr(code, "__module__", "")).startswith("ett_gym")
    return True if what != "module" and not is_ours else None


def _find_by_name(
    app: Sphinx, env: BuildEnvironment, node: pending_xref, text: nodes.Element
) -> nodes.reference | None:
    """Help names a function as ``evaluate``, whichever module it is in."""
    if node["refdomain"] != "py":
        return None
    objects, target = env.get_domain("py").objects, node["reftarget"]
    if not (found := [name for name in objects if name.endswith(f".{target}")]):
        return None
    entry = objects[min(found, key=len)]
    return make_refnode(app.builder, node["refdoc"], entry.docname, entry.node_id, text)


def _require_every_name(app: Sphinx, env: BuildEnvironment) -> None:
    described = env.get_domain("py").objects
    for module in env.get_domain("py").modules:
        for name in importlib.import_module(module).__all__:
            if f"{module}.{name}" not in described:
                logging.getLogger(__name__).warning(f"the reference lacks {module}.{name}")


def _as_index(app: Sphinx, error: Exception | None) -> None:
    if error is None and (first := Path(app.outdir, f"{root_doc}.html")).exists():
        shutil.copyfile(first, first.with_name("index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete)
    app.connect("autodoc-process-docstring", _headings)
    app.connect("autodoc-skip-member", _skip_other_libraries)
    app.connect("missing-reference", _find_by_name)
    app.connect("env-check-consistency", _require_every_name)
    app.connect("build-finished", _as_index)
