"""The three routes of ETSI GS QKD 014. The caller is the SAE that its certificate names."""

import base64
import json
import re
from collections.abc import Collection, Mapping
from functools import partial
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote

from qkdpost import StorageError
from qkdpost.errors import show
from qkdpost_services.delivery import requests
from qkdpost_services.delivery.requests import KEY_SIZE, Refusal
from qkdpost_services.service.journal import Journal
from qkdpost_services.storage.site.database import SiteDatabase
from qkdpost_services.storage.site.stock import Key, OutOfStock, Stock, UnknownKey
from qkdpost_services.transport.http import Request, Response

_ROUTE = re.compile(r"/api/v1/keys/([^/]+)/(status|enc_keys|dec_keys)/?")
_UNAVAILABLE, _UNAUTHORIZED = HTTPStatus.SERVICE_UNAVAILABLE, HTTPStatus.UNAUTHORIZED


class Routes:
    """If `saes` or `peer_saes` are listed, there are no others at this site or at the far one."""

    def __init__(
        self,
        database: SiteDatabase,
        journal: Journal,
        saes: Collection[str],
        peer_saes: Collection[str],
    ) -> None:
        self._database, self._settings, self._journal = database, database.settings, journal
        self._saes, self._peer_saes = saes, peer_saes

    async def answer(self, request: Request) -> Response:
        """It never yields, so no connection can be given up between taking a key and sending it."""
        try:
            return _json(HTTPStatus.OK, self._answer(request))
        except OutOfStock as error:
            refusal = Refusal("not enough key is in stock", str(error), _UNAVAILABLE)
        except UnknownKey as error:
            refusal = Refusal("one or more keys specified are not found on KME", str(error))
        except StorageError as error:
            self._journal.warn("cannot store", str(error))
            refusal = Refusal("key data access error", "see the server's log", _UNAVAILABLE)
        except Refusal as error:
            refusal = error
        if refusal.status == _UNAUTHORIZED:
            self._journal.warn("caller refused", refusal.detail)
        details = {"details": [{"reason": refusal.detail}]} if refusal.detail else {}
        return _json(refusal.status, {"message": refusal.message} | details)

    def _answer(self, request: Request) -> dict[str, Any]:
        caller = self._caller(request.certificate)
        path, _, query = request.target.partition("?")
        if not (route := _ROUTE.fullmatch(path)):
            known = "/api/v1/keys/{SAE}/status, enc_keys and dec_keys"
            raise Refusal(f"the routes are {known}", status=HTTPStatus.NOT_FOUND)
        if request.method not in ("GET", "POST"):
            raise Refusal("use GET or POST", status=HTTPStatus.METHOD_NOT_ALLOWED)
        other, fields = unquote(route[1]), requests.fields_of(query, request.body)
        stock = Stock(self._database, partial(_check_presence, request))
        if route[2] == "dec_keys":
            keys = stock.fetch(requests.key_ids(fields), other, caller)
            return self._container(keys, other, caller, "fetched")
        self._check_slave(other, caller)
        if route[2] == "status":
            return self._status(caller, other)
        keys = stock.take(*requests.new_keys(fields), caller, other)
        return self._container(keys, caller, other, "taken")

    def _caller(self, certificate: Mapping[str, Any] | None) -> str:
        subject = (pair for part in (certificate or {}).get("subject", ()) for pair in part)
        names: list[str] = [value for kind, value in subject if kind == "commonName"]
        if len(names) != 1:
            why = f"its certificate has {len(names)} common names, and one must be its SAE id"
        elif not self._is_here(names[0]):
            why = f"{show(names[0])} is no SAE of {self._settings.side.title()}'s site; see --sae"
        else:
            return names[0]
        raise Refusal("unauthorized", why, _UNAUTHORIZED)

    def _is_here(self, sae: str) -> bool:
        return (
            sae in self._saes if self._saes else sae not in (self._settings.peer, *self._peer_saes)
        )

    def _check_slave(self, slave: str, master: str) -> None:
        ours = slave in (master, self._settings.side, *self._saes)
        if not (slave in self._peer_saes if self._peer_saes else slave.isprintable() and not ours):
            raise Refusal(
                f"slave_SAE_ID {show(slave)} is no SAE of the other site",
                f"name the SAE that is to fetch the key at {self._settings.peer.title()}'s site",
            )

    def _status(self, master: str, slave: str) -> dict[str, Any]:
        settings = self._settings
        return {
            "source_KME_ID": settings.kme_id(settings.side),
            "target_KME_ID": settings.kme_id(settings.peer),
            "master_SAE_ID": master,
            "slave_SAE_ID": slave,
            "key_size": KEY_SIZE,
            "stored_key_count": Stock(self._database).available_bits() // KEY_SIZE,
            "max_key_count": settings.cap_bits // KEY_SIZE,
            "max_key_per_request": requests.MAX_KEYS,
            "max_key_size": requests.MAX_KEY_SIZE,
            "min_key_size": requests.MIN_KEY_SIZE,
            "max_SAE_ID_count": 0,
        }

    def _container(self, keys: list[Key], master: str, slave: str, deed: str) -> dict[str, Any]:
        bits = sum(8 * len(key.secret) for key in keys)
        self._journal.log.info(
            f"keys {deed}", master=master, slave=slave, keys=len(keys), bits=bits
        )
        encoded = [{"key_ID": key.id, "key": base64.b64encode(key.secret).decode()} for key in keys]
        return {"keys": encoded}


def _check_presence(request: Request) -> None:
    if request.client_has_left():
        raise Refusal("the client has stopped sending, so it may not hear the answer")


def complaint(status: HTTPStatus, text: str) -> Response:
    """For what the HTTP server itself refuses. The standard knows only 400, 401 and 503."""
    return _json(HTTPStatus.BAD_REQUEST if status < 500 else _UNAVAILABLE, {"message": text})


def _json(status: HTTPStatus, content: object) -> Response:
    return Response(status, "application/json", json.dumps(content).encode() + b"\n")
