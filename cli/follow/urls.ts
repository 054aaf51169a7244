import { urlsOf } from "../../api/apply/urls.ts";
import type { Client } from "../../api/client/client.ts";
import { awaitRouted } from "../../api/client/routed.ts";
import { type AcmeCertificate, AcmeCertificates } from "../../api/objects/acme-certificate.ts";
import { isKind } from "../../api/objects/definition.ts";
import { Ingresses, tlsEntriesOf } from "../../api/objects/ingress.ts";
import { Nodes } from "../../api/objects/node.ts";
import type { Release } from "../../api/objects/release.ts";
import { isReady, Tasks } from "../../api/objects/task.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { sleep, systemClock as clock } from "../../system/clock.ts";
import { note, print, warn } from "../output/terminal.ts";

const FIRST_ORDER_MS = 60_000;
const LOOK_EVERY_MS = 250;

/** Prints a Release's Ingresses' hosts, and the ports that its services publish. */
export async function printUrls(client: Client, release: Release): Promise<void> {
  const { namespace } = release.metadata;
  const certificates = await firstOrders(client, release);
  const nodes = (await ignoreErrors(["Forbidden"], client.list(Nodes)))?.items ?? [];
  const tasks = (await client.list(Tasks, { namespace })).items.filter(isReady);
  const ordered = certificates.map(({ metadata }) => metadata.name);
  for (const url of urlsOf(release.spec.objects, nodes, tasks, ordered)) print(`  ${url}`);
  for (const { metadata, spec, status } of certificates.filter(isLacking)) {
    const why = status.message ?? "it is still being ordered";
    warn(
      `${spec.hosts.join(", ")} has no certificate yet, so only HTTP works: ${why}. See \`orchctl why acmecertificate/${metadata.name}\`.`,
    );
  }
}

function isLacking({ status }: AcmeCertificate): boolean {
  return status.notAfter === undefined && status.phase !== "Supplied";
}

/** The Release's certificates, once the first order of each has ended or has taken too long. */
async function firstOrders(
  client: Client,
  { metadata, spec }: Release,
): Promise<AcmeCertificate[]> {
  const { namespace } = metadata;
  const names = spec.objects
    .flatMap((object) => (isKind(Ingresses, object) ? tlsEntriesOf(object) : []))
    .map(({ secretName }) => secretName);
  if (names.length === 0) return [];
  for (let looks = 0, deadline = clock.now() + FIRST_ORDER_MS; ; looks++) {
    const listed = await ignoreErrors(["Forbidden"], client.list(AcmeCertificates, { namespace }));
    const own = (listed?.items ?? []).filter((each) => names.includes(each.metadata.name));
    const awaited = own.filter((each) => isLacking(each) && each.status.phase !== "Failed");
    if (awaited.length === 0 || clock.now() > deadline) {
      if (looks > 0) await awaitRouted(client, namespace, AbortSignal.timeout(FIRST_ORDER_MS));
      return own;
    }
    if (looks === 0) note("Waiting for a certificate ...");
    await sleep(clock, LOOK_EVERY_MS);
  }
}
