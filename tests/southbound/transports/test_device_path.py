import os

from bridge.mapping.validation import from_keys
from southbound.transports.serial_port import SerialSettings


def test_a_port_whose_link_goes_while_it_is_followed_is_claimed_under_the_links_name(tmp_path, monkeypatch):
    link, readlink = tmp_path / "by-id", os.readlink
    link.symlink_to("/dev/null")
    settings = from_keys(SerialSettings, {"port": str(link)})
    assert settings.claims() == {"port": "/dev/null"}

    def unplug_first(path):
        link.unlink()
        return readlink(path)

    monkeypatch.setattr(os, "readlink", unplug_first)
    assert settings.claims() == {"port": str(link)}
