"""Checks Crossward's local ID test vectors against docs/local-ids.md, with none of its code.

usage: python3 check.py [local-ids.json]      (needs `pip install cryptography`)
"""

import base64
import hmac
import json
import re
import sys
import uuid
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

Json = dict[str, Any]
KINDS = {"patient": 1, "practitioner": 2}
UUID_FORM = 0x80


def cipher_for(keyring: Json, kind: str, version: int) -> tuple[AESSIV, list[bytes]]:
    """The cipher and its associated data. KeyError if there is no such version."""
    key = {key["version"]: key for key in keyring["keys"]}[version]
    label = b"crossward/id/1\0" + keyring["context"].encode()
    prefix = hmac.digest(bytes.fromhex(key["prf"]), label, "sha256")
    return AESSIV(bytes.fromhex(key["cipher"])), [prefix + bytes([KINDS[kind], version])]


def plaintext(vector: Json) -> bytes:
    value = uuid.UUID(vector["uuid"]).bytes if "uuid" in vector else vector["value"].encode()
    form = UUID_FORM if "uuid" in vector else len(value)
    return bytes([vector["system"], form]) + value.ljust(21, b"\0")


def issue(keyring: Json, kind: str, version: int, plain: bytes) -> str:
    cipher, associated = cipher_for(keyring, kind, version)
    return base64.b32encode(bytes([version]) + cipher.encrypt(plain, associated)).decode().lower()


def resolve(keyring: Json, kind: str, local_id: str) -> bytes | None:
    if not re.fullmatch("[a-zA-Z2-7]{64}", local_id):
        return None
    raw = base64.b32decode(local_id.upper())
    try:
        cipher, associated = cipher_for(keyring, kind, raw[0])
        plain = cipher.decrypt(raw[1:], associated)
    except (KeyError, InvalidTag):
        return None
    used = 16 if plain[1] == UUID_FORM else plain[1]
    return plain if 1 <= used <= 21 and not any(plain[2 + used :]) else None


def holds(vectors: Json, vector: Json, is_valid: bool) -> bool:
    keyring, kind, local_id = vectors["keyrings"][vector["keyring"]], vector["kind"], vector["id"]
    if not is_valid:
        return resolve(keyring, kind, local_id) is None
    plain = plaintext(vector)
    resolved = {resolve(keyring, kind, text) for text in (local_id, local_id.upper())}
    return issue(keyring, kind, vector["version"], plain) == local_id and resolved == {plain}


def main() -> int:
    path = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("local-ids.json")
    vectors = json.loads(path.read_text(encoding="utf-8"))
    failed = [
        vector["about"]
        for group in ("valid", "invalid")
        for vector in vectors[group]
        if not holds(vectors, vector, group == "valid")
    ]
    for about in failed:
        print(f"FAILED: {about}")
    print(f"{len(vectors['valid'])} valid, {len(vectors['invalid'])} invalid, {len(failed)} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
