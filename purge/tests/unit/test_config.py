"""Configuration files as people save them."""

import pathlib
import tempfile

import testtools

from purge import exception
from purge.cmd import connection
from purge.cmd.config import Configuration, Source

_URL = "mysql+pymysql://cinder:secret@db/cinder"


class TestConfiguration(testtools.TestCase):
    def url(self, *contents):
        folder = pathlib.Path(self.enterContext(tempfile.TemporaryDirectory()))
        for number, content in enumerate(contents):
            data = content if isinstance(content, bytes) else content.encode()
            (folder / f"{number}.conf").write_bytes(data)
        configuration = Configuration([Source(str(folder), is_directory=True)])
        return connection.find_url(None, configuration)

    def test_encodings_and_line_ends(self):
        clean = f"[database]\n# café\nconnection = {_URL}\n"
        for encoding in "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1":
            for end in "\n", "\r\n", "\r":
                url = self.url(clean.replace("\n", end).encode(encoding))
                self.assertEqual(_URL, url.render_as_string(False))

    def test_spellings(self):
        for text in [
            f"[DATABASE]\nconnection={_URL}",
            f"[database]\nconnection = '{_URL}'  ",
            f'[database]\nconnection: "{_URL}"',
            f"[database]\nconnection = sqlite://\n[storage:sqlalchemy]\nconnection={_URL}",
            f"[DEFAULT]\nurl = {_URL}\n[database]\nconnection = $url",
        ]:
            self.assertEqual(_URL, self.url(text).render_as_string(False))

    def test_passwords(self):
        for written, meant in {
            "100%": "100%",
            "a%40b": "a@b",
            "%(x)s": "%(x)s",
            "a$$b": "a$b",
            "pa$word": "pa$word",
            "a#b;c": "a#b;c",
        }.items():
            text = f"[database]\nconnection = {_URL.replace('secret', written)}"
            self.assertEqual(meant, self.url(text).password)

    def test_a_password_in_an_unknown_encoding_is_refused(self):
        text = f"[database]\nconnection = {_URL.replace('secret', 'café')}"
        error = self.assertRaises(
            exception.InvalidInput, self.url, text.encode("latin-1")
        )
        self.assertIn("UTF-8", str(error))

    def test_the_later_file_counts(self):
        first, second = (f"[database]\nconnection = {_URL}{n}" for n in (1, 2))
        self.assertEqual("cinder2", self.url(first, second).database)
