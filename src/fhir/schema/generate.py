"""Write r4.txt, the facts about FHIR R4 that the gateway needs.

npm pack hl7.fhir.r4.examples@4.0.1
python3 generate.py hl7.fhir.r4.examples-4.0.1.tgz > r4.txt
"""

import json
import re
import sys
import tarfile
from collections.abc import Iterator
from typing import Any

Json = dict[str, Any]

HEADER = """\
# FHIR R4 (4.0.1), from HL7's package hl7.fhir.r4.examples (CC0). Written by generate.py.
# Type BASE                       a type; its own elements follow, in order
#  name TYPE FLAGS TARGETS        FLAGS: * repeats, s in summaries, ! required, | one of a choice
#  ?name KIND TARGETS PATHS       a search parameter"""


def resources(package: tarfile.TarFile, name: str) -> list[Json]:
    """The resources of one Bundle in the package."""
    member = package.extractfile(f"package/Bundle-{name}.json")
    if member is None:
        sys.exit(f"the package has no Bundle-{name}.json")
    return [entry["resource"] for entry in json.load(member)["entry"]]


def joined(items: list[str]) -> str:
    """A list as one column."""
    return ",".join(items) or "-"


def element_lines(element: Json) -> Iterator[str]:
    """One line for an element, or one for each type of a choice."""
    name: str = element["path"].rpartition(".")[2]
    flags = "".join(
        flag
        for flag, holds in [
            ("*", element["max"] not in ("0", "1")),
            ("s", element.get("isSummary")),
            ("!", element["min"] > 0),
            ("|", name.endswith("[x]")),
        ]
        if holds
    )
    own = [{"code": element.get("contentReference", "#")[1:]}]
    for kind in element.get("type", own):
        code: str = kind["code"]
        if code.startswith("http://hl7.org/fhirpath/"):
            code = "uri" if name == "url" else "id"
        elif code in ("Element", "BackboneElement"):
            code = element["path"]
        profiles = kind.get("targetProfile", []) if code == "Reference" else []
        targets = [url.rpartition("/")[2] for url in profiles]
        full = name.replace("[x]", code[0].upper() + code[1:])
        yield f" {full} {code} {flags or '-'} {joined([t for t in targets if t != 'Resource'])}"


def type_lines(definition: Json) -> dict[str, list[str]]:
    """The lines of a type and of the unnamed types inside it."""
    root: str = definition["type"]
    base = definition.get("baseDefinition", "/-").rpartition("/")[2]
    types = {root: [f"{root} {base}"]}
    for element in definition["snapshot"]["element"][1:]:
        path: str = element["path"]
        if element["base"]["path"] != path:
            continue
        types[path.rpartition(".")[0]].extend(element_lines(element))
        for kind in element.get("type", []):
            if kind["code"] in ("Element", "BackboneElement"):
                types[path] = [f"{path} {kind['code']}"]
    return types


def parameter_line(parameter: Json, base: str, any_target: int) -> str:
    """A search parameter, with those of its expressions that are plain paths."""
    paths = []
    for part in parameter.get("expression", "").split(" | "):
        part = part.strip("()").removeprefix(f"{base}.") if f"{base}." in part else ""
        part = re.sub(r"\.where\(resolve\(\) is \w+$", "", part)
        part = re.sub(r"(?: as |\.as\()(\w)", lambda m: m[1].upper(), part).replace(").", ".")
        if re.fullmatch(r"[\w.]+", part):
            paths.append(part)
    targets = parameter.get("target", [])
    targets = [] if len(targets) >= any_target else targets
    return f" ?{parameter['code']} {parameter['type']} {joined(targets)} {joined(paths)}"


def main() -> None:
    """Print the table."""
    types: dict[str, list[str]] = {}
    with tarfile.open(sys.argv[1]) as package:
        for definition in resources(package, "types") + resources(package, "resources"):
            if definition.get("kind") in ("complex-type", "resource") and (
                definition.get("derivation") != "constraint"
            ):
                types |= type_lines(definition)
        for parameter in resources(package, "searchParams"):
            for base in parameter["base"]:
                types[base].append(parameter_line(parameter, base, any_target=100))
    print(HEADER, *(line for lines in types.values() for line in lines), sep="\n")


if __name__ == "__main__":
    main()
