import sqlalchemy as sa
import testtools

from purge.db.nova import cells

FULL = "{scheme}://{username}:{password}@{hostname}:{port}/{path}?{query}"


def cell(connection, id_=1):
    return cells.Cell(id_, "uuid", None, connection)


class TestCells(testtools.TestCase):
    def test_a_template_keeps_encoded_passwords_and_needs_no_port(self):
        for text in (
            "mysql+pymysql://nova:p%40ss%2F%7Bx%7D@db:3307/nova?charset=utf8",
            "mysql+pymysql://nova:p@db/nova",
        ):
            url = sa.make_url(text)
            self.assertEqual(url, sa.make_url(cell(FULL).url_text(url)))

    def test_braces_in_a_password_make_no_template(self):
        text = "mysql://nova:{x}{@db/nova"
        self.assertEqual(text, cell(text).url_text(sa.make_url("mysql://other/db")))

    def test_a_cell_is_found_by_its_address_alone(self):
        listed = [
            cell("mysql://nova:a@db/nova_cell0", 0),
            cell("mysql://nova:a@DB/nova", 1),
            cell("mysql://nova:a@db:3307/nova", 2),
            cell("not a URL", 3),
        ]
        url = sa.make_url("mysql+pymysql://purge:b@db/nova?charset=utf8")
        self.assertEqual(1, cells.at_address(listed, url, None).id)
        self.assertIsNone(cells.at_address([*listed, cell(FULL, 4)], url, url))
