import { collect } from "../../../system/bytes.ts";
import { sleep } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import { sameJson } from "../../../system/json.ts";
import { withTimeout } from "../../../system/lifetime.ts";
import { AcmeCertificates } from "../../objects/acme-certificate.ts";
import type { Kind } from "../../objects/definition.ts";
import { Endpoints } from "../../objects/endpoints.ts";
import { Ingresses } from "../../objects/ingress.ts";
import { isDeleting } from "../../objects/meta.ts";
import { NetworkPolicies } from "../../objects/network-policy.ts";
import { hasOldAgent, isNodeReady, Nodes } from "../../objects/node.ts";
import { Services } from "../../objects/service.ts";
import { isRoutable, subsetsOf } from "../../objects/subsets.ts";
import { Tasks } from "../../objects/task.ts";
import type { Routed } from "../../wire/node-calls.ts";
import { requireRight } from "../access/authorize.ts";
import { flagOf, json, type Reply } from "../call.ts";
import type { Authorized } from "../request.ts";
import { WatchCache } from "../storage/watch-cache.ts";

/** Each wait is bounded, since a loop or a node that is down must not hold up everyone else. */
const ENDPOINTS_MS = 2000;
const NODES_MS = 3000;
const LOOK_EVERY_MS = 10;

/**
 * Answers once a namespace's Services lead to the tasks that are ready now: on every node or, for an
 * agent that does not ask for `everywhere`, on its own. Readiness travels through the Endpoints to each node's rules, which takes a moment.
 */
export async function routed({ server, call, user }: Authorized): Promise<Reply> {
  const { cache, clock, hub, log } = server;
  const namespace = call.query.get("namespace") ?? "";
  const action = { verb: "list", group: "", resource: Endpoints.plural, namespace };
  requireRight(cache, user, action);
  await cache.sync();
  const answer: Routed = { behind: [] };
  const isEmpty = (kind: Kind): boolean => cache.list(kind, namespace).length === 0;
  if ([Services, Ingresses, NetworkPolicies].every(isEmpty)) return json(answer);

  const { signal } = call.scope;
  const deadline = clock.now() + ENDPOINTS_MS;
  while (!areEndpointsCurrent(cache, namespace) && clock.now() < deadline && !signal.aborted) {
    await sleep(clock, LOOK_EVERY_MS, signal);
  }
  const latestOf = (kind: Kind): number =>
    cache
      .list(kind, namespace)
      .reduce((most, { metadata }) => Math.max(most, Number(metadata.resourceVersion)), 0);
  const versions = {
    services: latestOf(Services),
    endpoints: latestOf(Endpoints),
    ingresses: latestOf(Ingresses),
    certificates: latestOf(AcmeCertificates),
    policies: latestOf(NetworkPolicies),
  };
  const nodes = cache
    .list(Nodes)
    .filter((node) => isNodeReady(node) && !hasOldAgent(node))
    .map(({ metadata }) => metadata.name)
    .filter((name) => flagOf(call, "everywhere") || name === (user.node ?? name));
  await Promise.all(
    nodes.map((node) =>
      withTimeout(
        { clock, ms: NODES_MS, message: "it did not answer in time", signal },
        async (bounded) =>
          collect((await hub.open(node, { call: "routes", versions }, bounded)).end()),
      ).catch((error: unknown) => {
        answer.behind.push(node);
        log.debug({ node, error: messageOf(error) }, "a node's routes may be behind");
      }),
    ),
  );
  return json(answer);
}

function areEndpointsCurrent(cache: WatchCache, namespace: string): boolean {
  const running = cache.list(Tasks, namespace).filter(isRoutable);
  return cache
    .list(Services, namespace)
    .filter((service) => service.spec.selector !== undefined && !isDeleting(service))
    .every((service) => {
      const subsets = cache.get(Endpoints, service.metadata)?.subsets;
      return sameJson(subsets, subsetsOf(service, running, subsets));
    });
}
