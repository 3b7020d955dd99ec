"""The view in a ConfigMap, swapped by `resourceVersion`.

It makes its two calls with aiohttp, because the `kubernetes` package's API for ConfigMaps would
add about 150 MiB and seconds of start-up to every node.
"""

import asyncio
import os
import re
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path

import aiohttp
import msgspec
from yarl import URL

from tandemcache_node.arbiters.base import ArbiterUnreachable, Document

VIEW_KEY = "view.json"
TIMEOUT = 3.0
SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")

_NAME = re.compile(r"[a-z0-9]([-a-z0-9.]{0,251}[a-z0-9])?")


@dataclass(frozen=True, slots=True)
class ApiServer:
    url: URL
    tls: ssl.SSLContext
    authorization: Callable[[], Awaitable[str | None]]  # asked for each call, as tokens rotate
    server_name: str | None = None
    proxy: str | None = None


class _Metadata(msgspec.Struct, rename="camel"):
    resource_version: str


class _ConfigMap(msgspec.Struct):
    metadata: _Metadata
    data: dict[str, str] = {}


class _Refusal(msgspec.Struct):
    message: str


class KubernetesArbiter:
    """Uses the pod's service account, or outside a pod the current context of the kubeconfig."""

    def __init__(self, namespace: str, name: str, server: ApiServer | None = None) -> None:
        for part in (namespace, name):
            if not _NAME.fullmatch(part):
                raise ValueError(f"{part!r} is not the name of a Kubernetes namespace or ConfigMap")
        self._name = name
        self._title = f"ConfigMap {namespace}/{name}"
        self._collection = f"api/v1/namespaces/{namespace}/configmaps"
        self._path = f"{self._collection}/{name}"
        self._server = server
        self._session: aiohttp.ClientSession | None = None

    async def read(self) -> Document:
        # Without a resourceVersion in the request, the API server answers with the newest.
        status, body = await self._call("GET", self._path)
        if status == HTTPStatus.NOT_FOUND:
            return Document(None, None)
        if status != HTTPStatus.OK:
            raise self._refused(status, body)
        try:
            found = msgspec.json.decode(body, type=_ConfigMap)
        except msgspec.DecodeError as error:
            raise ArbiterUnreachable(f"{self._title}: unreadable answer: {error}") from None
        return Document(
            found.data.get(VIEW_KEY, "").encode() or None, found.metadata.resource_version
        )

    async def swap(self, revision: str | None, content: bytes) -> bool:
        # Never PUT: aiohttp repeats one whose connection broke. If the first had landed, the second
        # would conflict with it, and a won race would be reported as lost.
        data = {VIEW_KEY: content.decode()}
        if revision is None:
            created = {"metadata": {"name": self._name}, "data": data}
            status, body = await self._call("POST", self._collection, created)
        else:
            patch = {"metadata": {"resourceVersion": revision}, "data": data}
            status, body = await self._call("PATCH", self._path, patch)
        if status in (HTTPStatus.OK, HTTPStatus.CREATED):
            return True
        deleted = status == HTTPStatus.NOT_FOUND and revision is not None
        if status == HTTPStatus.CONFLICT or deleted:
            return False
        raise self._refused(status, body)

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()
            self._session = None

    async def _call(self, method: str, path: str, body: object = None) -> tuple[int, bytes]:
        kind = "merge-patch+json" if method == "PATCH" else "json"
        headers = {"Content-Type": f"application/{kind}", "User-Agent": "tandemcache-node"}
        try:
            server = self._server = self._server or await _find_server()
            if authorization := await server.authorization():
                headers["Authorization"] = authorization
            self._session = self._session or aiohttp.ClientSession()
            async with (
                asyncio.timeout(TIMEOUT),
                self._session.request(
                    method,
                    server.url / path,
                    data=None if body is None else msgspec.json.encode(body),
                    headers=headers,
                    ssl=server.tls,
                    server_hostname=server.server_name,
                    proxy=server.proxy,
                    allow_redirects=False,
                ) as response,
            ):
                return response.status, await response.read()
        except TimeoutError:
            raise ArbiterUnreachable(f"{self._title}: no answer in {TIMEOUT:g} s") from None
        except (aiohttp.ClientError, OSError) as error:
            raise ArbiterUnreachable(f"{self._title}: {error}") from error

    def _refused(self, status: int, body: bytes) -> ArbiterUnreachable:
        try:
            reason = msgspec.json.decode(body, type=_Refusal).message
        except msgspec.DecodeError:
            reason = body[:200].decode(errors="replace").strip()
        return ArbiterUnreachable(f"{self._title}: the API server answered {status}: {reason}")


async def _find_server() -> ApiServer:
    host = os.environ.get("KUBERNETES_SERVICE_HOST")
    if not host:
        return await _from_kubeconfig()

    async def authorization() -> str:
        return f"Bearer {(SERVICE_ACCOUNT / 'token').read_text().strip()}"

    port = int(os.environ.get("KUBERNETES_SERVICE_PORT") or 443)
    url = URL.build(scheme="https", host=host, port=port)
    return ApiServer(url, _trusting(str(SERVICE_ACCOUNT / "ca.crt")), authorization)


async def _from_kubeconfig() -> ApiServer:
    try:
        from kubernetes.aio import client, config
    except ImportError:
        raise ArbiterUnreachable(
            "outside a pod, reading the kubeconfig needs: pip install 'tandemcache[operator]'"
        ) from None
    found = client.Configuration()
    try:
        await config.load_kube_config(os.environ.get("KUBECONFIG"), client_configuration=found)
    except config.ConfigException as error:
        raise ArbiterUnreachable(f"not in a pod, and no usable kubeconfig: {error}") from None
    tls = _trusting(found.ssl_ca_cert)
    if found.cert_file:
        tls.load_cert_chain(found.cert_file, found.key_file)
    if not found.verify_ssl:
        tls.check_hostname = False
        tls.verify_mode = ssl.CERT_NONE

    async def authorization() -> str | None:
        header: str | None = await found.get_api_key_with_prefix("BearerToken")
        return header

    return ApiServer(URL(found.host), tls, authorization, found.tls_server_name, found.proxy)


def _trusting(ca_file: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=ca_file)
    # The CAs of long-lived clusters lack extensions that Python demands since 3.13.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
