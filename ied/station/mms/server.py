"""open61850's server, with limits on its clients, and with the disturbance records as files."""

import socket
import struct
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from open61850 import ber
from open61850.mms.transport import TransportError
from open61850.server import MmsServer, ServerConnection, protocol

from ied.station.archive import Archive

_MAX_CLIENTS, _STALLED_S, _MAX_OPEN = 16, 2, 8
_OPEN, _READ, _CLOSE, _DELETE, _DIRECTORY = 72, 73, 74, 76, 77  # ISO 9506 services
_FILE_ERROR, _DENIED, _NON_EXISTENT, _OTHER = 11, 6, 7, 0
_FOLDER, _SPARE_BYTES = "COMTRADE/", 64


def _offer_files() -> None:
    """In what every association is told of the server."""
    unused, bits = protocol.SERVICES_SUPPORTED
    offered = sum(1 << 8 * len(bits) - 1 - service for service in (_OPEN, _READ, _CLOSE, _DIRECTORY))
    protocol.SERVICES_SUPPORTED = unused, (int.from_bytes(bits) | offered).to_bytes(len(bits))


def _name_in(content: bytes, tag: int) -> str:
    names = [tlv.value for tlv in ber.iter_tlvs(content) if tlv.tag == tag]
    parts = [part.value.decode(errors="replace") for name in names for part in ber.iter_tlvs(name)]
    return "/".join(parts).replace("\\", "/").lstrip("/")


def _attributes(path: Path) -> bytes:
    status = path.stat()
    changed = f"{datetime.fromtimestamp(status.st_mtime, UTC):%Y%m%d%H%M%S}.000Z".encode()
    return ber.encode_tlv(
        0xA1, ber.encode_tlv(0x80, ber.encode_unsigned(status.st_size)) + ber.encode_tlv(0x81, changed)
    )


class _Connection(ServerConnection):
    server: "Server"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._open: dict[int, tuple[Path, int]] = {}  # each file, and how far it is read

    def _directory(self, content: bytes) -> bytes:
        wanted, after, files = _name_in(content, 0xA0).rstrip("*"), _name_in(content, 0xA1), self.server.files()
        if not _FOLDER.startswith(wanted) and wanted not in files:
            raise FileNotFoundError
        entries, more = b"", False
        for name in sorted(name for name in files if name > after and name.startswith(wanted)):
            entry = ber.encode_tlv(0xA0, ber.encode_tlv(0x19, name.encode())) + _attributes(files[name])
            if more := len(entries) + len(entry) > self.pdu_size - _SPARE_BYTES:
                break
            entries += ber.encode_tlv(0x30, entry)
        return ber.encode_tlv(0xA0, ber.encode_tlv(0x30, entries)) + ber.encode_tlv(0x81, ber.encode_boolean(more))

    def _open_file(self, content: bytes) -> bytes:
        if not (path := self.server.files().get(_name_in(content, 0xA0))):
            raise FileNotFoundError
        if not (free := set(range(1, _MAX_OPEN + 1)) - set(self._open)):
            raise OSError
        positions = [ber.decode_unsigned(tlv.value) for tlv in ber.iter_tlvs(content) if tlv.tag == 0x81]
        self._open[min(free)] = path, min(sum(positions), path.stat().st_size)
        return ber.encode_tlv(0x80, ber.encode_integer(min(free))) + _attributes(path)

    def _read_file(self, content: bytes) -> bytes:
        path, position = self._open[handle := ber.decode_integer(content)]
        with path.open("rb") as file:
            file.seek(position)
            data, more = file.read(max(1, self.pdu_size - _SPARE_BYTES)), bool(file.read(1))
        self._open[handle] = path, position + len(data)
        return ber.encode_tlv(0x80, data) + ber.encode_tlv(0x81, ber.encode_boolean(more))

    def _close_file(self, content: bytes) -> bytes:
        del self._open[ber.decode_integer(content)]
        return b""

    def _service(self, request: protocol.ConfirmedRequest) -> bytes:
        services = {
            _DIRECTORY: self._directory,
            _OPEN: self._open_file,
            _READ: self._read_file,
            _CLOSE: self._close_file,
        }
        if request.service == _DELETE:
            return protocol.confirmed_error(request.invoke_id, _FILE_ERROR, _DENIED)
        if request.service not in services:
            return super()._service(request)
        try:
            answer = services[request.service](request.content)
        except OSError as error:
            code = _NON_EXISTENT if isinstance(error, FileNotFoundError) else _OTHER
            return protocol.confirmed_error(request.invoke_id, _FILE_ERROR, code)
        return protocol.confirmed_response(request.invoke_id, request.service, answer, constructed=bool(answer))


class Server(MmsServer):
    def __init__(self, archive: Archive, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._archive = archive
        _offer_files()

    def files(self) -> dict[str, Path]:
        """This bay's whole records. A client's name is only ever looked up here."""
        own = [record for record in self._archive.listing() if f"Z-{self.model_name}-" in record["name"]]
        names = [f"{record['name']}.{kind}" for record in own for kind in ("cfg", "dat")]
        return {_FOLDER + name: self._archive.folder / name for name in names}

    def _serve(self, client: socket.socket, peer: Any) -> None:
        try:
            if len(self.connections) >= _MAX_CLIENTS:
                raise ConnectionRefusedError
            # A client that stops reading must not hold up the others' reports.
            client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, struct.pack("ll", _STALLED_S, 0))
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection = _Connection(self, protocol.accept_cotp(client), peer)
        except (TransportError, OSError):
            client.close()
            return
        with self._lock:
            self.connections.append(connection)
        connection.serve()
