"""Takes bookings. Each is a row in Postgres and a file on a Volume, and is acknowledged after both."""

import http.server
import os
import signal
import sys
import urllib.request

import psycopg2

VERSION = "1"


def query(statement, *values):
    connection = psycopg2.connect(host="db", user=os.environ["DATABASE_USER"], connect_timeout=5)
    try:
        with connection, connection.cursor() as cursor:
            cursor.execute(statement, values)
            return [row[0] for row in cursor.fetchall()] if cursor.description else []
    finally:
        connection.close()


class Handler(http.server.BaseHTTPRequestHandler):
    def answer(self, *words):
        body = " ".join(map(str, words)).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        (number,) = query("insert into bookings default values returning id")
        with open(f"tickets/{number}", "w") as ticket:
            ticket.write("ticket")
        self.answer(number)

    def do_GET(self):
        if self.path == "/rows":
            self.answer(*query("select id from bookings"))
        else:
            self.answer(os.environ["GREETING"], VERSION)

    def log_message(self, *_):
        pass


def migrate():
    query("create table if not exists bookings (id serial primary key)")


def serve():
    print("serving as", os.environ["DATABASE_USER"], "with", os.environ["SIGNING_KEY"])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    http.server.ThreadingHTTPServer(("", 8000), Handler).serve_forever()


def smoke():
    page = urllib.request.urlopen("http://nginx/", timeout=10).read().decode()
    assert page == f"{os.environ['GREETING']} {VERSION}", f"the site says {page}"


globals()[sys.argv[1]]()
