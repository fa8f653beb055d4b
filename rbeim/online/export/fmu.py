"""A program as an FMU for co-simulation under FMI 2.0: its description, sources and binaries."""

import hashlib
import re
import tempfile
import uuid
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from rbeim import __version__, storage
from rbeim.errors import InputError
from rbeim.online.export import compilers, routines, text
from rbeim.online.export.program import Program, Variable
from rbeim.online.export.routines import Section
from rbeim.online.text import unused

_SOURCES = ("model.c", "fmu.c")
_LONGEST_NAME = 200  # in C, which with a suffix must make a file's name
# What XML cannot hold, and the white space that FMI does not allow in a name.
_NOT_TEXT = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def _plain(words: str) -> str:
    """With an escape, such as `\\n`, for each character that the description cannot hold."""
    return _NOT_TEXT.sub(lambda found: found[0].encode("unicode_escape").decode(), words)


def _variables(program: Program) -> list[Variable]:
    """In the order of their value references. A name that is taken gains an underscore."""
    taken, found = {"", "time"}, []  # importers keep "time" for their own column
    for each in (*program.inputs, *program.results, *program.flags):
        taken.add(name := unused(_plain(each.name), taken))
        found.append(replace(each, name=name, unit=each.unit and _plain(each.unit)))
    return found


def _wrapper(program: Program, name: str, guid: str) -> str:
    """`c/fmu.c` for this program, with the place of each output in the answer."""

    def places(variables: Sequence[Variable]) -> str:
        return text.rows((f"offsetof(NAME_answer, {each.member})" for each in variables), 0)

    starts = np.array([each.start for each in program.inputs])
    counts = {"INPUTS": program.inputs, "RESULTS": program.results, "FLAGS": program.flags}
    lines = [
        f'#define GUID "{guid}"',
        routines.defines({word: len(each) for word, each in counts.items()}),
        f"static const double starts[] = {text.numbers(starts)};",
        f"static const size_t results[] = {places(program.results)};",
        f"static const size_t flags[] = {places(program.flags)};" if program.flags else "",
    ]
    slots = {"PREFIX": f"#define FMI2_FUNCTION_PREFIX {name}_", "VARIABLES": "\n".join(lines)}
    features = {
        **program.features,
        "SENSORS": "SENSORS" in program.sizes,
        "FLAGS": bool(program.flags),
    }
    section = Section(routines.filled(routines.stored("fmu.c"), slots))
    (code,) = routines.named(name, routines.linked([section], features))
    return code + "\n"


def _add_variables(root: Element, program: Program, variables: list[Variable]) -> None:
    listed, inputs = SubElement(root, "ModelVariables"), len(program.inputs)
    for index, each in enumerate(variables):
        is_flag = index >= inputs + len(program.results)
        about = {"description": _plain(each.about)} if each.about else {}
        variable = SubElement(
            listed,
            "ScalarVariable",
            {"name": each.name, "valueReference": str(index), **about},
            causality="input" if index < inputs else "output",
            variability="discrete" if is_flag else "continuous",
        )
        values = {"min": each.low, "max": each.high, "start": each.start} if index < inputs else {}
        kind = {key: repr(value) for key, value in values.items() if value is not None}
        kind |= {"unit": each.unit} if each.unit else {}
        SubElement(variable, "Boolean" if is_flag else "Real", kind)
    structure = SubElement(root, "ModelStructure")
    # In time, outputs change only in a step. So a feedback loop around the FMU is not algebraic.
    direct = {"dependencies": ""} if program.features["STEPS"] else {}
    for part, dependencies in (("Outputs", direct), ("InitialUnknowns", {})):
        unknowns = SubElement(structure, part)
        for index in range(inputs, len(variables)):
            SubElement(unknowns, "Unknown", {"index": str(index + 1), **dependencies})


def _description(program: Program, name: str, title: str, guid: str) -> bytes:
    """The file modelDescription.xml."""
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=_plain(title),
        guid=guid,
        description=_plain("; ".join(program.about)),
        generationTool=f"rbeim {__version__}",
        variableNamingConvention="flat",
    )
    abilities = (
        "canHandleVariableCommunicationStepSize",
        "canNotUseMemoryManagementFunctions",
        "canGetAndSetFMUstate",
        "canSerializeFMUstate",
    )
    kind = SubElement(
        root, "CoSimulation", {"modelIdentifier": name} | dict.fromkeys(abilities, "true")
    )
    files = SubElement(kind, "SourceFiles")
    for source in _SOURCES:
        SubElement(files, "File", name=source)
    variables = _variables(program)
    if units := dict.fromkeys(each.unit for each in variables if each.unit):
        definitions = SubElement(root, "UnitDefinitions")
        for unit in units:
            SubElement(definitions, "Unit", name=unit)
    categories = SubElement(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        SubElement(categories, "Category", name=category)
    if step := program.sizes.get("TIME_STEP"):
        end = repr(step * program.sizes["STEPS"])
        SubElement(root, "DefaultExperiment", startTime="0.0", stopTime=end, stepSize=repr(step))
    _add_variables(root, program, variables)
    indent(root)
    return bytes(tostring(root, encoding="UTF-8", xml_declaration=True))


def write(program: Program, path: Path, name: str, platforms: Sequence[str]) -> None:
    """The same program gives the same description and sources, and so the same GUID."""
    if program.externals:
        raise InputError(
            f"an FMU must stand alone, and this model calls the external functions "
            f"{sorted({each.name for each in program.externals})}: export it as C, and link them"
        )
    if len(name) > _LONGEST_NAME:
        raise InputError(f"the name {path.stem!r} is too long for a library: choose a shorter one")
    commands = {each: compilers.commands(each) for each in platforms}
    source, header = program.written(name, "model.h")
    digest = hashlib.sha256((source + header + _wrapper(program, name, "")).encode()).digest()
    guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    sources = {"model.c": source, "model.h": header, "fmu.c": _wrapper(program, name, guid)}
    files = {"modelDescription.xml": _description(program, name, path.stem, guid)}
    with tempfile.TemporaryDirectory() as folder:
        for file, code in sources.items():
            files[f"sources/{file}"] = code.encode()
            Path(folder, file).write_bytes(code.encode())
        for each, command in commands.items():
            library = Path(folder, name + compilers.PLATFORMS[each][0])
            files[f"binaries/{each}/{library.name}"] = compilers.library(library, command, _SOURCES)
    with storage.replacing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for file, content in files.items():
            archive.writestr(file, content, zipfile.ZIP_DEFLATED)
