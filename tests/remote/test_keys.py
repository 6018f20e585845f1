"""Who gets in."""

import json
import os
from dataclasses import replace

import pytest
import zmq
import zmq.auth

from testbed.controller import Controller
from testbed.remote import Client, Server, _server, make_keys


@pytest.fixture
def keys(tmp_path):
    return {name: make_keys(name, tmp_path / name) for name in ("server", "first", "stranger")}


@pytest.fixture
def locked(serve, keys):
    return serve(key=keys["server"][1], allowed_clients=[keys["first"][0].parent])


def test_an_allowed_key_gets_commands_and_events(locked, keys, short):
    client = locked.new_client(key=keys["first"][1], server_key=keys["server"][0])
    events = client.events("point", timeout_s=30)
    assert client.run(**short)["state"] == "completed"
    assert [next(events).topic for _ in range(2)] == ["snapshot", "point"]


def test_a_wrong_key_gets_nothing(locked, keys, connect, short):
    def curve(name, server="server"):
        public, secret = zmq.auth.load_certificate(keys[name][1])
        server_key, _ = zmq.auth.load_certificate(keys[server][0])
        return {"curve_publickey": public, "curve_secretkey": secret, "curve_serverkey": server_key}

    def attach(options):
        commands = connect(locked.server.endpoint, immediate=0, **options)
        request = {"jsonrpc": "2.0", "id": 1, "method": "set_settings", "params": {"sf": 9}}
        if commands.poll(100, zmq.POLLOUT):
            commands.send_json(request, zmq.DONTWAIT)
        events = connect(locked.server.events_endpoint, zmq.SUB, **options)
        events.subscribe("")
        return commands, events

    wrong = [attach(each) for each in (curve("stranger"), curve("first", "stranger"), {})]
    with pytest.raises(TimeoutError, match="keys"):
        locked.new_client(
            key=keys["stranger"][1], server_key=keys["server"][0], timeout_s=0.5
        ).start(**short)
    assert (locked.controller.settings.sf, locked.controller.status.number) == (7, 0)
    assert all(link.poll(30_000) for link in attach(curve("first")))
    assert not any(link.poll(100) for pair in wrong for link in pair)


@pytest.mark.parametrize(
    "host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example.invalid", "0"]
)
def test_other_addresses_need_both_kinds_of_key(monkeypatch, keys, host):
    monkeypatch.setattr(zmq, "Context", lambda: pytest.fail("it went on to open a socket"))
    for given in ({}, {"key": keys["server"][1]}, {"allowed_clients": [keys["first"][0]]}):
        with pytest.raises(ValueError, match="testbed keys"):
            Server(Controller(), f"tcp://{host}:5555", **given)
    with pytest.raises(ValueError, match=r"testbed keys|own host"):
        Client(f"tcp://{host}:5555")


@pytest.mark.parametrize(
    "endpoint", ["", "ipc://x", "tcp://127.0.0.1", "tcp://127.0.0.1:70000", "tcp://127.0.0.1:1;x:1"]
)
def test_a_malformed_endpoint_is_refused(monkeypatch, endpoint):
    monkeypatch.setattr(zmq, "Context", lambda: pytest.fail("it went on to open a socket"))
    with pytest.raises(ValueError, match="tcp://HOST:PORT"):
        Server(Controller(), endpoint)


def test_a_taken_port_is_refused(bench):
    with pytest.raises(ValueError, match="another port"):
        Server(bench.controller, bench.server.endpoint)
    port = int(bench.server.events_endpoint.rpartition(":")[2])
    with pytest.raises(ValueError, match="another port"):
        Server(bench.controller, "127.0.0.1:*", events_port=port)


def test_events_take_the_next_port_or_else_a_free_one(bench, monkeypatch):
    real, asked = _server._bind, []

    def bind(listener, endpoint):
        asked.append(endpoint.port)
        if endpoint.port == 5556:
            raise ValueError("taken")
        return real(listener, replace(endpoint, port=0))

    monkeypatch.setattr(_server, "_bind", bind)
    Server(bench.controller).close()
    assert asked == [5555, 5556, 0]


def test_key_files_are_checked(serve, keys, tmp_path):
    (public, secret), first = keys["server"], keys["first"][0]
    (tmp_path / "empty").mkdir()
    for key, allowed, cause in [
        (public, first, "no secret key"),
        (secret, tmp_path / "empty", "no .key file"),
        (secret, tmp_path / "missing.key", "cannot read"),
    ]:
        with pytest.raises(ValueError, match=cause):
            serve(key=key, allowed_clients=[allowed])
    first.write_bytes(first.read_text().replace("\n", "\r\n").encode("utf-16"))
    bench = serve(key=secret, allowed_clients=[first])
    assert bench.new_client(key=keys["first"][1], server_key=public).status()["state"] == "idle"


def test_the_command_makes_private_keys_and_overwrites_none(cli, tmp_path):
    made = json.loads(cli("keys", "--json", out=tmp_path).stdout)["keys"]
    assert made.keys() == {"server", "client"}
    secret = tmp_path / "server.key_secret"
    before = secret.read_text()
    assert os.name == "nt" or secret.stat().st_mode & 0o077 == 0
    assert cli("keys", "server", out=tmp_path).exit_code == 2
    assert cli("keys", "../up", out=tmp_path).exit_code == 2
    assert secret.read_text() == before
    assert len(list(tmp_path.iterdir())) == 4
