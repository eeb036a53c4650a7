"""The text of a PRISM file as a tree (Kwiatkowska, Norman and Parker, CAV 2011)."""

from __future__ import annotations

import re
from functools import cache

from lark import Lark, Token, Tree, UnexpectedInput

from smp.errors import ErrorMessage, ModelError
from smp.expressions.syntax import MOST_DEPTH, excerpt
from smp.formats.document import MOST_ITEMS

Branch = Tree[Token]
LARGEST_INT = 2**31 - 1  # PRISM's unbounded int has 32 bits

_GRAMMAR = r"""
start: (kind | constant | formula | label | global | module | renamed | rewards | initial)*
!kind: "ctmc" | "dtmc" | "stochastic" | "probabilistic"
constant: type NAME ("=" e)? ";"
!type: "const" ("int" | "double" | "bool" | "rate" | "prob")? | "rate" | "prob"
formula: "formula" NAME "=" e ";"
label: "label" TEXT "=" e ";"
global: "global" variable
variable: NAME ":" (span | flag | unbounded) ("init" e)? ";"
span: "[" e ".." e "]"
flag: "bool"
!unbounded: "int" | "clock" | "double"
initial: "init" e "endinit"
module: "module" MODULE (variable | command)* "endmodule"
renamed: "module" MODULE "=" MODULE "[" pair ("," pair)* "]" "endmodule"
pair: NAME "=" NAME
command: action e "->" (update | outcome ("+" outcome)*) ";"
action: "[" NAME? "]"
outcome: e ":" update
update: "true" | change ("&" change)*
change: "(" NAME "'" "=" e ")"
rewards: "rewards" TEXT? reward* "endrewards"
reward: action? e ":" e ";"

?e: implies | implies "?" e ":" e -> choice
?implies: iff ("=>" iff)*
?iff: or ("<=>" or)*
?or: and ("|" and)*
?and: not ("&" not)*
?not: equal | "!" not -> negation
?equal: order ((EQUALS | DIFFERS) order)*
?order: sum (ORDER sum)*
?sum: product ((PLUS | MINUS) product)*
?product: power (TIMES power)*
?power: signed ("^" signed)*
?signed: atom | "-" signed -> minus
?atom: NUMBER | NAME | "(" e ")" | NAME "(" e ("," e)* ")" -> call | "true" -> yes | "false" -> no

EQUALS: "="
DIFFERS: "!="
PLUS: "+"
MINUS: "-"
ORDER: /<=(?!>)|>=|<(?!=)|>/
TIMES: /\*|\/(?![\/*])/
NAME: /[A-Za-z_][A-Za-z0-9_]*/
MODULE: /[A-Za-z_][A-Za-z0-9_-]*/
NUMBER: /([0-9]+(\.(?!\.)[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?/
TEXT: /"[^"\n]*"/
%ignore /\s+/
%ignore /\/\/[^\n]*/
%ignore /\/\*[\s\S]*?\*\//
"""
_MDP = ("mdp", "nondeterministic")
_OTHER_TYPES = (*_MDP, *"pta pomdp popta smg ctmdp ma lts csg tptg imdp idtmc".split())
_UNSUPPORTED = {
    "system": "a 'system ... endsystem' block; remove it if all modules are to run in parallel",
    "invariant": "an 'invariant'; it belongs to timed automata",
    "observables": "'observables'; they belong to partly observed models",
    "observable": "an 'observable'; it belongs to partly observed models",
    "player": "a 'player'; it belongs to games",
}
_AROUND = 6  # levels of the tree above an expression


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", propagate_positions=True, maybe_placeholders=False)


def _unreadable(text: str, error: UnexpectedInput) -> str:
    is_end = getattr(getattr(error, "token", None), "type", "") == "$END"
    rest = "" if is_end else text[error.pos_in_stream or 0 :]
    word = match[0] if (match := re.match(r"\w+|\S", rest)) else ""
    if word in _OTHER_TYPES:
        remedy = "; write its choices with 'action:' in YAML" if word in _MDP else ""
        return f"smp reads PRISM models of type ctmc or dtmc, and this one is '{word}'{remedy}"
    if word in _UNSUPPORTED:
        return f"smp does not read {_UNSUPPORTED[word]}"
    if not word:
        return "the file ends too soon; is a ';' or an 'endmodule' missing?"
    return f"{excerpt(word)} does not belong here; look for a missing ';' or bracket before it"


def tree_of(text: str, file: str) -> Branch:
    if len(text) > MOST_ITEMS and len(re.findall(r"\w+|\S", text)) > MOST_ITEMS:
        message = f"a file may have {MOST_ITEMS:,} items; split its lists"
        raise ModelError(ErrorMessage(message, file))
    try:
        tree = _parser().parse(text)
    except UnexpectedInput as error:
        line = error.line if isinstance(error.line, int) and error.line > 0 else 1
        raise ModelError(ErrorMessage(_unreadable(text, error), file, line)) from None
    level = [tree]
    for _ in range(MOST_DEPTH + _AROUND):
        level = [child for branch in level for child in branch.children if isinstance(child, Tree)]
    for deep in level[:1]:
        message = f"this is nested more than {MOST_DEPTH} deep; write it more simply"
        raise ModelError(ErrorMessage(message, file, getattr(deep.meta, "line", None)))
    return tree
