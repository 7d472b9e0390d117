"""Check with fhir.resources that each rewritten example is valid wherever its input was.

The folder holds NAME.in.EXT and NAME.out.EXT, and for XML also NAME.json.out.json, the
output converted to JSON, and NAME.back.out.xml, that converted again.
"""

import json
import logging
import sys
from pathlib import Path

from fhir.resources.R4B import get_fhir_model_class
from lxml import etree


def problem(path: Path) -> str | None:
    """Why the file is not valid FHIR, if it is not."""
    content = path.read_bytes()
    try:
        if path.suffix == ".xml":
            name = etree.QName(etree.fromstring(content)).localname
            get_fhir_model_class(name).model_validate_xml(content)
        else:
            get_fhir_model_class(json.loads(content)["resourceType"]).model_validate_json(content)
    except Exception as error:  # noqa: BLE001 (the library raises many kinds)
        return str(error)[:300]
    return None


def main() -> None:
    """Report, and fail if an output is invalid or too few inputs could be judged."""
    logging.disable()
    folder = Path(sys.argv[1])
    failures = 0
    for suffix in ("json", "xml"):
        inputs = sorted(folder.glob(f"*.in.{suffix}"))
        valid = [path for path in inputs if problem(path) is None]
        for path in valid:
            for output in folder.glob(f"{path.name.split('.in.')[0]}.*out.*"):
                if why := problem(output):
                    print(f"{output.name}: {why}")
                    failures += 1
        print(f"{suffix}: {len(valid)} of {len(inputs)} inputs are valid to begin with")
        failures += len(valid) < 400
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
