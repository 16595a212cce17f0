"""Each command's declared options agree with its public function, and only `cli` spells a flag."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import wormfit
from wormfit.cli.commands import COMMANDS
from wormfit.cli.flags import declared_option
from wormfit.keywords import accepted_keywords

PACKAGE = Path(wormfit.__file__).parent

# The public functions of the commands that do not just call the function of their own name.
FUNCTIONS_CALLED = {
    "report": ["redraw"],
    "list": ["available"],
    "map": ["map_areas"],
    "import": ["import_sbml"],
    "export": ["export_sbml"],
    "simulate": ["simulate", "simulate_stochastic"],
    "equilibrium": ["equilibrium", "sweep"],
}
# Keywords that a command has no option for.
PYTHON_ONLY = {
    "fit": {"priors", "by"},
    "check": {"by"},
    "simulate": {"target"},  # which is the command's MODEL
    "predict": {"date_order", "interval", "multiplier", "assume"},
    "prcc": {"columns", "date_order", "where", "ignore", "interval", "multiplier"},
}


def functions_of(command_name):
    return [getattr(wormfit, name) for name in FUNCTIONS_CALLED.get(command_name, [command_name.replace("-", "_")])]


def keywords_of(command_name):
    return {keyword for function in functions_of(command_name) for keyword in accepted_keywords(function)}


@pytest.mark.parametrize("name", COMMANDS)
def test_each_option_is_taken_by_the_public_function_or_the_handler(name):
    command = COMMANDS[name]
    taken = keywords_of(name) | set(inspect.signature(command.handler).parameters)
    assert {option.keyword for option in command.options} <= taken


@pytest.mark.parametrize("name", COMMANDS)
def test_each_keyword_of_the_public_function_has_an_option(name):
    declared = {option.keyword for option in COMMANDS[name].options}
    assert keywords_of(name) - declared == PYTHON_ONLY.get(name, set())


@pytest.mark.parametrize("name", COMMANDS)
def test_the_defaults_in_the_help_are_those_of_the_public_function(name):
    parameters = {}
    for function in functions_of(name):
        parameters |= inspect.signature(function).parameters
    for option in COMMANDS[name].options:
        if option.default is not None:
            assert option.default == parameters[option.keyword].default, option.keyword


@pytest.fixture(scope="module")
def nodes_outside_cli():
    """Every node of the source outside `cli`, with its file."""
    nodes = []
    for path in sorted(PACKAGE.rglob("*.py")):
        file = path.relative_to(PACKAGE)
        if file.parts[0] != "cli":
            nodes += [(file, node) for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    return nodes


def string_literals(nodes):
    """Yield the place and text of each string, apart from docstrings and the words of a list ["wormfit", "run", ...].

    An f-string has X for each of its fields.
    """
    docstrings = {node.value for _, node in nodes if isinstance(node, ast.Expr)}
    f_string_parts = {part for _, node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
    skipped = docstrings | f_string_parts
    for _, node in nodes:
        if isinstance(node, ast.List) and node.elts and getattr(node.elts[0], "value", None) == "wormfit":
            skipped.update(node.elts)
    for file, node in nodes:
        if isinstance(node, ast.JoinedStr):
            text = "".join(part.value if isinstance(part, ast.Constant) else "X" for part in node.values)
            yield f"{file}:{node.lineno}", text
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in skipped:
            yield f"{file}:{node.lineno}", node.value


def test_no_string_outside_cli_spells_a_flag_except_in_a_whole_command(nodes_outside_cli):
    names = {option.name for command in COMMANDS.values() for option in command.options}
    flag = re.compile(rf"(?<![\w-])--(?:{'|'.join(names)}|X)(?!\w)")
    whole_command = re.compile(rf"wormfit (?:{'|'.join(COMMANDS)}) .*?(?:`|\. |$)", re.MULTILINE)
    strings = string_literals(nodes_outside_cli)
    assert [(place, text) for place, text in strings if flag.search(whole_command.sub("", text))] == []


def test_each_option_that_a_message_names_is_declared(nodes_outside_cli):
    named = []
    for file, node in nodes_outside_cli:
        is_mention = isinstance(node, ast.Call) and ast.unparse(node.func) in ("option", "errors.option")
        if is_mention and isinstance(node.args[0], ast.Constant):
            named.append((f"{file}:{node.lineno}", node.args[0].value))
    assert named
    assert [(place, keyword) for place, keyword in named if declared_option(keyword) is None] == []
