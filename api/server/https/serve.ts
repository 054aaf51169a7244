// Serves the API over HTTPS: certificates, connections, and the limits on callers with no
// credential.

import { X509Certificate } from "node:crypto";
import { isIP, type Socket } from "node:net";
import { hostname, networkInterfaces } from "node:os";
import { join } from "node:path";
import { every } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import { readText, writeDurably } from "../../../system/files.ts";
import type { Runnable } from "../../../system/lifetime.ts";
import { type Address, listen } from "../../../system/listen.ts";
import { SERVER_NAME } from "../../objects/well-known.ts";
import type { Core } from "../core.ts";
import type { Dispatcher } from "../dispatch.ts";
import { parseKeyPair } from "../storage/cluster-key.ts";
import type { KeyPair } from "./issue.ts";
import { createListener, type Pages } from "./listener.ts";

export interface HttpsOptions {
  address: Address;
  dataDir: string;
  /** Names and addresses for the certificate, beyond this machine's own. */
  names: readonly string[];
  certificateLifetimeMs: number;
  pages?: Pages;
}

/** Starts to listen. The returned service renews the certificate, and closes the port at its end. */
export async function serveHttps(
  core: Core,
  dispatcher: Dispatcher,
  options: HttpsOptions,
): Promise<{ port: number; run: Runnable }> {
  const server = createListener(dispatcher, await currentCertificate(core, options), options.pages);
  const sockets = new Set<Socket>();
  server.on("connection", (socket: Socket) =>
    sockets.add(socket.once("close", () => sockets.delete(socket))),
  );
  const port = await listen(server, options.address, "--listen");

  async function run(signal: AbortSignal): Promise<void> {
    const checkEveryMs = Math.min(options.certificateLifetimeMs / 10, 3_600_000);
    await every(core.clock, checkEveryMs, signal, async () => {
      try {
        server.setSecureContext(await currentCertificate(core, options));
      } catch (error) {
        core.log.error({ error: messageOf(error) }, "could not renew the server's certificate");
      }
    });
    const closed = new Promise((resolve) => server.close(resolve));
    for (const socket of sockets) socket.destroy();
    await closed;
  }
  return { port, run };
}

/** The saved certificate, or a new one once that is half spent or lacks a name. */
async function currentCertificate(
  { key: { authority }, clock }: Core,
  options: HttpsOptions,
): Promise<KeyPair> {
  if (authority === undefined) throw new Error("this cluster has no certificate authority");
  const addresses = Object.values(networkInterfaces()).flatMap((each) =>
    (each ?? []).filter(({ family }) => family === "IPv4").map(({ address }) => address),
  );
  const names = [
    ...new Set([
      SERVER_NAME,
      "localhost",
      "127.0.0.1",
      "::1",
      hostname().toLowerCase(),
      ...addresses,
      ...options.names,
    ]),
  ];
  const path = join(options.dataDir, "server.pem");

  const saved = await readText(path);
  const cert = saved === undefined ? undefined : parseKeyPair(saved, saved);
  if (saved !== undefined && cert !== undefined) {
    const left = Date.parse(cert.validTo) - clock.date();
    const fresh =
      left > options.certificateLifetimeMs / 2 &&
      left <= options.certificateLifetimeMs &&
      Date.parse(cert.validFrom) < clock.date();
    const covers = (name: string): boolean =>
      (isIP(name) ? cert.checkIP(name) : cert.checkHost(name)) !== undefined;
    if (
      fresh &&
      names.every(covers) &&
      cert.verify(new X509Certificate(authority.cert).publicKey)
    ) {
      return { cert: saved, key: saved };
    }
  }
  const { issueCertificate } = await import("./issue.ts");
  const issued = await issueCertificate(
    authority,
    names,
    clock.date(),
    options.certificateLifetimeMs,
  );
  await writeDurably(path, issued.cert + issued.key);
  return issued;
}
