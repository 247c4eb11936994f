#!/usr/bin/env python3
"""Fails if the library's files, or its folders, import each other in a circle.

A path leads to the file that defines its item, through any re-exports. Those, comments and unit
tests are not imports themselves.
"""

import re
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

SOURCE = Path(__file__).resolve().parent.parent / "src"
USE = re.compile(r"^\s*(pub(?:\([^)]*\))? )?use ([^;]+);", re.MULTILINE)
PATH = re.compile(r"\b(?:crate|super)(?:::\w+)+")


def module_of(file):
    parts = file.relative_to(SOURCE).with_suffix("").parts
    return parts[:-1] if parts[-1] in ("mod", "lib") else parts


def code_of(file):
    code = re.sub(r"//.*", "", file.read_text().split("#[cfg(test)]")[0])
    # Inside an inline module, `super` is the file itself.
    return re.sub(r"(?m)^ +use super::[^;]+;", "", code)


def expand(tree):
    """The paths in a `use` tree, each with the name that it is given."""
    prefix = [[]]
    path, alias = [], None
    tokens = iter(re.findall(r"\w+|[{},*]", tree) + [","])
    for token in tokens:
        if token == "{":
            prefix.append(prefix[-1] + path)
            path = []
        elif token in ",}":
            if path:
                whole = prefix[-1] + [part for part in path if part != "self"]
                yield whole, alias or whole[-1]
            path, alias = [], None
            if token == "}":
                prefix.pop()
        elif token == "as":
            alias = next(tokens)
        else:
            path.append(token)


CODE = {module_of(file): code_of(file) for file in SOURCE.rglob("*.rs") if "bin" not in file.relative_to(SOURCE).parts}
NAMES = {
    module: {name: path for _, tree in USE.findall(code) for path, name in expand(tree)} for module, code in CODE.items()
}


def resolve(module, path):
    """The module that defines what `path` names, or None if it is another crate's."""
    if path[0] not in ("crate", "super") and module + (path[0],) not in CODE:
        return None
    for index, part in enumerate(path):
        if part in ("crate", "super"):
            module = () if part == "crate" else module[:-1]
        elif module + (part,) in CODE:
            module += (part,)
        elif NAMES[module].get(part, [part]) != [part]:
            return resolve(module, NAMES[module][part] + path[index + 1 :])
        else:
            break
    return module


def imports(module):
    code = CODE[module]
    paths = [path for public, tree in USE.findall(code) if not public for path, _ in expand(tree)]
    code = USE.sub("", code)
    paths += [path.split("::") for path in PATH.findall(code)]
    for name, item in re.findall(r"(?<![:\w])([a-z_]+)::(\w+)", code):
        paths.append(NAMES[module].get(name, [name]) + [item])
    # Naming a folder is not yet an import of its `mod.rs`: what is used from it decides.
    found = ((path, resolve(module, path)) for path in paths)
    return {target for path, target in found if target and target != module and not is_folder(target, path)}


def is_folder(module, path):
    return path[-1] == module[-1] and SOURCE.joinpath(*module).is_dir()


def main():
    # Each import is an edge between two neighbours: the files or folders at which the paths part.
    graph = {}
    for module in CODE:
        for target in imports(module):
            ours, theirs = module + ("mod",), target + ("mod",)
            depth = next(depth for depth, pair in enumerate(zip(ours, theirs), 1) if pair[0] != pair[1])
            graph.setdefault("/".join(ours[:depth]), set()).add("/".join(theirs[:depth]))
    cycles = []
    while True:
        try:
            TopologicalSorter(graph).prepare()
            break
        except CycleError as error:
            cycle = error.args[1][::-1]
            cycles.append(" -> ".join(cycle))
            graph[cycle[0]].remove(cycle[1])
    sys.exit("\n".join(["These import each other in a circle:", *cycles]) if cycles else 0)


if __name__ == "__main__":
    main()
