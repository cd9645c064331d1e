"""Asks a SQL Server whether it can encrypt, by the first message of its protocol (MS-TDS 2.2.6.5)."""

import socket
import struct

_PRELOGIN, _VERSION, _ENCRYPTION, _END = 0x12, 0, 1, 0xFF
_ENCRYPT_ON, _ENCRYPT_NOT_SUPPORTED = 1, 2


def says_it_cannot_encrypt(host: str, port: int) -> bool:
    options = struct.pack(">BHHBHHB", _VERSION, 11, 6, _ENCRYPTION, 17, 1, _END)
    message = options + bytes([9, 0, 0, 0, 0, 0, _ENCRYPT_ON])
    try:
        with socket.create_connection((host, port), 10) as server, server.makefile("rb") as reader:
            server.sendall(struct.pack(">BBHI", _PRELOGIN, 1, 8 + len(message), 0) + message)
            answer = reader.read(struct.unpack(">2xH4x", reader.read(8))[0] - 8)
        listed = answer[: answer.index(_END)]
        offsets = {option: offset for option, offset, _ in struct.iter_unpack(">BHH", listed)}
        return bool(answer[offsets[_ENCRYPTION]] == _ENCRYPT_NOT_SUPPORTED)
    except (OSError, struct.error, LookupError, ValueError):
        return False
