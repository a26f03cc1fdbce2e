"""The reference that follows docs/api.md on its page, and the links from names to its entries."""

import inspect
import pkgutil
import re
from collections.abc import Iterator
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

import kbsa
from kbsa_compendium._book.contents import API_PAGE

NAME_OR_CALL = re.compile(r"([A-Za-z][\w.]*)(\(.*\))?", re.DOTALL)
NOT_LINKED = (nodes.reference, nodes.title, addnodes.desc_signature)


def reference() -> str:
    """Markdown with a section for each public module, which shows the names in its `__all__`."""
    found = (module.name for module in pkgutil.iter_modules(kbsa.__path__))
    modules = ["kbsa", *(f"kbsa.{name}" for name in found if not name.startswith("_"))]
    section = "\n\n## Module `{0}`\n\n```{{eval-rst}}\n.. automodule:: {0}\n   :members:\n```\n"
    return "".join(map(section.format, [*modules, "kbsa_compendium"]))


def link_names(app: Sphinx, document: nodes.document, page: str) -> None:
    """Link names in code type to their entries. This handles the event doctree-resolved.

    On the API's page a name may be short, as `explain` is. Elsewhere a short name may well be a
    user's own, so only a full one such as `kbsa.explain` is linked.
    """
    objects = app.env.domaindata["py"]["objects"]
    anchors = {name: entry.node_id for name, entry in objects.items() if not entry.aliased}
    # A bare `kernels` is the argument, and not the module.
    arguments = {
        parameter.astext().partition("=")[0].strip("* ")
        for parameter in document.findall(addnodes.desc_parameter)
    }
    for code in list(document.findall(nodes.literal)):
        written, around = NAME_OR_CALL.fullmatch(code.astext()), list(_ancestors(code))
        if not written or any(isinstance(node, NOT_LINKED) for node in around):
            continue
        name = written[1]
        if page == API_PAGE:
            if not written[2] and name in arguments:
                continue
            signatures = [node[0] for node in around if isinstance(node, addnodes.desc)]
            meanings = _meanings(name, signatures, list(anchors))
        else:
            meanings = [name] if "." in name else []
        if anchor := next((anchors[full] for full in meanings if full in anchors), None):
            link = make_refnode(app.builder, page, API_PAGE, anchor, code.deepcopy())
            code.parent.replace(code, link)


def _ancestors(node: nodes.Element) -> Iterator[nodes.Element]:
    while node := node.parent:
        yield node


def _meanings(name: str, signatures: list[nodes.Element], known: list[str]) -> list[str]:
    """The full names for which `name` may stand in the entries of `signatures`, nearest first."""
    scopes = [f"{signature['module']}.{signature['fullname']}" for signature in signatures]
    scopes += [signature["module"] for signature in signatures]
    meanings = [name, *(f"{scope}.{name}" for scope in [*scopes, "kbsa"])]
    # A plain word, or a class's member such as `std_error`, too often means something else.
    ending = [full for full in known if re.fullmatch(rf"[a-z\d_.]+\.{re.escape(name)}", full)]
    if len(ending) == 1 and not (name.isalpha() and name.islower()):
        meanings += ending
    # An attribute, such as `Explanation.within`, is described in the entry of its class.
    if owner := re.fullmatch(r"((?:\w+\.)*[A-Z]\w*)\.\w+", name):
        meanings += _meanings(owner[1], signatures, known)
    return meanings


def show_as_typed(app: Sphinx, document: nodes.document) -> None:
    """A docstring's |y| or w * x is mathematics, though docutils reads it as faulty markup."""
    for node in list(document.findall(nodes.problematic)):
        node.parent.replace(node, nodes.Text(node.astext()))


def set_dashes(app: Sphinx, document: nodes.document) -> None:
    """Sphinx parts an argument from its description by --, and leaves the dash to smart quotes."""
    for field in document.findall(nodes.field_body):
        for text in [text for text in field.findall(nodes.Text) if text == " -- "]:
            text.parent.replace(text, nodes.Text(" – "))


def hide_private_signature(
    app: Sphinx, kind: str, name: str, thing: Any, options: Any, signature: str | None, _: Any
) -> tuple[str, None] | None:
    """A class whose arguments are private is not for users to call."""
    if inspect.isclass(thing) and signature and ("(_" in signature or ", _" in signature):
        return "", None
    return None
