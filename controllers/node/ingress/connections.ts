import type { Socket } from "node:net";
import { createServer, type Server, type TLSSocket } from "node:tls";
import { ALPN_PROTOCOLS, type Certificates } from "./certificates.ts";
import type { KeyPair } from "./config.ts";
import type { Connection, Exchange } from "./exchange.ts";
import { type ClientTimeouts, Http1Server } from "./http1-server.ts";
import { Http2Server } from "./http2-server.ts";
import { Pacer } from "./pacer.ts";

/** How a client that speaks HTTP/2 without TLS begins. */
const HTTP2_PREFACE = "PRI ";

/** Takes clients' connections, finds which protocol each speaks, and hands on their requests. */
export class Connections {
  readonly #http1: Http1Server;
  readonly #http2: Http2Server;
  readonly #tls: Server;
  readonly #certificates: Certificates;
  readonly #timeouts: ClientTimeouts;
  readonly #pacer = new Pacer();
  #nameless: KeyPair | undefined;

  constructor(
    handle: (exchange: Exchange) => void,
    certificates: Certificates,
    timeouts: ClientTimeouts,
  ) {
    const paced = (exchange: Exchange): void => this.#pacer.request(() => handle(exchange));
    this.#http1 = new Http1Server(paced, timeouts);
    this.#http2 = new Http2Server(paced, timeouts);
    this.#certificates = certificates;
    this.#timeouts = timeouts;
    this.#tls = createServer({
      ALPNProtocols: ALPN_PROTOCOLS,
      handshakeTimeout: timeouts.headMs,
      SNICallback: (host, done) => {
        const context = certificates.find(host.toLowerCase())?.context;
        done(context === undefined ? new Error("no certificate for this name") : null, context);
      },
    });
    this.#tls
      .on("secureConnection", (socket) => this.#onSecure(socket))
      .on("tlsClientError", (_, socket) => socket.destroy());
  }

  /** A client that connects by address names no host, and gets the certificate that is for every host. */
  onCertificatesChanged(): void {
    const pem = this.#certificates.find("")?.pem;
    if (pem !== this.#nameless) this.#tls.setSecureContext(pem ?? {});
    this.#nameless = pem;
  }

  accept(socket: Socket, secure: boolean): void {
    this.#pacer.onAccepted();
    const drop = (): void => void socket.destroy();
    socket.setNoDelay().setKeepAlive(true, 60_000).on("error", drop);
    socket.setTimeout(this.#timeouts.headMs, drop).once("data", (first: Buffer) => {
      socket.setTimeout(0, drop).pause().unshift(first);
      if (secure) {
        return this.#pacer.handshake(
          () => socket.destroyed || this.#tls.emit("connection", socket),
        );
      }
      const isHttp2 = first.toString("latin1", 0, HTTP2_PREFACE.length) === HTTP2_PREFACE;
      this.#serve(socket, false, isHttp2);
      if (!isHttp2) socket.resume();
    });
  }

  /** Lets every connection finish, and asks its client not to use it again. */
  drain(): void {
    this.#http1.drain();
    this.#http2.drain();
  }

  #onSecure(socket: TLSSocket): void {
    socket.on("error", () => socket.destroy());
    this.#serve(socket, true, socket.alpnProtocol === "h2");
  }

  #serve(socket: Socket, secure: boolean, isHttp2: boolean): void {
    const connection: Connection = {
      address: socket.remoteAddress?.replace(/^::ffff:/, "") ?? "",
      port: socket.localPort ?? 0,
      secure,
    };
    socket.allowHalfOpen = !isHttp2;
    (isHttp2 ? this.#http2 : this.#http1).serve(socket, connection);
  }
}
