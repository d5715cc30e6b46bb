import pytest
import zmq.auth

from faintwatch_client import keys


def test_files_are_zeromq_certificates_and_the_secret_is_private(tmp_path):
    public, secret = keys.create_key_pair(tmp_path / "new" / "hall.1")
    pair = keys.load_key_pair(secret)
    assert zmq.auth.load_certificate(secret) == (pair.public, pair.secret)
    assert zmq.auth.load_certificate(public) == (pair.public, None)
    assert secret.stat().st_mode & 0o077 == 0
    assert pair.secret.decode() not in repr(pair)
    assert keys.load_public_keys(public.parent) == {pair.public}


def test_certificates_made_by_pyzmq_load(tmp_path):
    public, secret = zmq.auth.create_certificates(tmp_path, "theirs")
    assert keys.load_client_keys(secret, public).own.secret == zmq.auth.load_certificate(secret)[1]


def test_a_key_is_never_overwritten(tmp_path):
    _, secret = keys.create_key_pair(tmp_path / "a")
    before = secret.read_text()
    with pytest.raises(keys.KeyFileError, match="exists already"):
        keys.create_key_pair(tmp_path / "a")
    assert secret.read_text() == before


def test_every_fault_is_an_error(tmp_path):
    public, secret = keys.create_key_pair(tmp_path / "a")
    pair = keys.load_key_pair(secret)
    (tmp_path / "mixed").write_bytes(secret.read_bytes().replace(pair.secret, zmq.curve_keypair()[1]))
    (tmp_path / "cut.key").write_bytes(public.read_bytes().replace(pair.public, pair.public[:39]))
    (tmp_path / "binary").write_bytes(bytes(range(256)))
    (tmp_path / "empty").mkdir()
    for load, message in [
        (lambda: keys.load_key_pair(public), "no secret key"),
        (lambda: keys.load_key_pair(tmp_path / "mixed"), "do not belong together"),
        (lambda: keys.load_public_key(tmp_path / "binary"), "not a key file"),
        (lambda: keys.load_public_key(tmp_path / "absent"), "cannot read"),
        (lambda: keys.load_public_keys(tmp_path), r"cut\.key is damaged"),
        (lambda: keys.load_public_keys(tmp_path / "empty"), r"no \.key file"),
        (lambda: keys.load_client_keys(secret, None), "not the server's"),
        (lambda: keys.load_client_keys(None, public), "not this client's"),
    ]:
        with pytest.raises(keys.KeyFileError, match=message):
            load()
