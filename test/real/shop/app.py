"""A small shop: each order is a row in Postgres and an entry in Redis, and is acknowledged after both."""

import http.server
import os

import psycopg2
import redis


def query(statement, *values):
    connection = psycopg2.connect(host="db", user="postgres", connect_timeout=2)
    try:
        with connection, connection.cursor() as cursor:
            cursor.execute("create table if not exists orders (id int primary key)")
            cursor.execute(statement, values)
            return [row[0] for row in cursor.fetchall()]
    finally:
        connection.close()


def queue():
    return redis.Redis(host="redis", socket_timeout=2, socket_connect_timeout=2)


class Handler(http.server.BaseHTTPRequestHandler):
    def answer(self, words):
        body = " ".join(map(str, words)).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        number = int(self.path.split("/")[-1])
        query("insert into orders values (%s) returning id", number)
        queue().rpush("orders", number)
        self.answer([number])

    def do_GET(self):
        if self.path == "/rows":
            self.answer(query("select id from orders"))
        elif self.path == "/queue":
            self.answer(map(int, queue().lrange("orders", 0, -1)))
        else:
            self.answer([os.environ["GREETING"]])

    def log_message(self, *_):
        pass


http.server.ThreadingHTTPServer(("", 8000), Handler).serve_forever()
