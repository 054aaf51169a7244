import { Informer } from "../../../api/client/informer.ts";
import {
  type AddressHolder,
  type AddressMap,
  AddressMaps,
} from "../../../api/objects/address-map.ts";
import { ownedBy } from "../../../api/objects/meta.ts";
import { type Namespace, Namespaces } from "../../../api/objects/namespace.ts";
import { NetworkPolicies, type NetworkPolicy } from "../../../api/objects/network-policy.ts";
import type { Node } from "../../../api/objects/node.ts";
import { ignoreErrors } from "../../../api/wire/status.ts";
import { contains, isCidr } from "../../../system/ipv4.ts";
import { sameJson } from "../../../system/json.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { OnDemand } from "../../loop/on-demand.ts";
import type { PolicyInputs } from "../state/policy-inputs.ts";

export const NO_POLICIES: PolicyInputs = { policies: [], namespaces: {}, remote: [] };

/** What the cluster says about policies, and this node's own part in that. */
export class PolicyWatch {
  readonly policies: Informer<NetworkPolicy>;
  readonly #context: Context;
  readonly #name: string;
  readonly #nodes: Informer<Node>;
  readonly #maps: OnDemand<AddressMap>;
  readonly #namespaces: OnDemand<Namespace>;

  constructor(context: Context, name: string, nodes: Informer<Node>, onChange: () => void) {
    const { client, clock, log } = context;
    this.#context = context;
    this.#name = name;
    this.#nodes = nodes;
    // Other watches report an outage, and a server of an earlier release has no policies to watch.
    this.policies = new Informer(client, NetworkPolicies, { clock, log, onError: () => {} });
    this.#maps = new OnDemand(() => informerOf(context, AddressMaps), log, onChange);
    this.#namespaces = new OnDemand(() => informerOf(context, Namespaces), log, onChange);
    this.policies.onChange(onChange);
  }

  async run(signal: AbortSignal): Promise<void> {
    await this.policies.run(signal).finally(() => this.#rest());
  }

  /** Undefined while any of it has yet to be listed. */
  inputs(): PolicyInputs | undefined {
    if (!this.policies.synced) return undefined;
    const policies = this.policies.list().map(({ metadata: { name, namespace }, spec }) => ({
      metadata: { name, namespace },
      spec,
    }));
    if (policies.length === 0) {
      this.#rest();
      return NO_POLICIES;
    }
    const [maps, namespaces] = [this.#maps.start(), this.#namespaces.start()];
    if (!maps.synced || !namespaces.synced || !this.#nodes.synced) return undefined;
    return {
      policies,
      namespaces: Object.fromEntries(
        namespaces.list().map(({ metadata: { name, labels = {} } }) => [name, labels]),
      ),
      remote: this.#nodes
        .list()
        .flatMap(({ metadata: { name }, spec: { podCIDR: subnet = "" } = {} }) => {
          if (name === this.#name || !isCidr(subnet)) return [];
          const map = maps.get(name);
          // A node speaks only for its own addresses.
          const holders = (map?.holders ?? []).filter(({ ip }) => contains(subnet, ip));
          return [{ subnet, isMapped: map !== undefined, holders }];
        }),
    };
  }

  /** A namespace's policies, from the server itself. */
  async list(namespace: string | undefined, signal: AbortSignal): Promise<NetworkPolicy[]> {
    const listed = await ignoreErrors(
      ["NotFound", "Forbidden"],
      this.#context.client.list(NetworkPolicies, { namespace }, { signal }),
    );
    return listed?.items ?? [];
  }

  /** Resolves once `inputs` has policies that are at least this new. */
  async catchUp(resourceVersion: number, signal: AbortSignal): Promise<void> {
    await this.policies.reached(resourceVersion, signal);
    for (const informer of [this.#maps.start(), this.#namespaces.start(), this.#nodes]) {
      await informer.caughtUp(() => informer.synced, signal);
    }
  }

  /** Tells the other nodes who has this one's addresses. */
  async publish(holders: AddressHolder[], signal: AbortSignal): Promise<void> {
    const { client } = this.#context;
    const maps = this.#maps.start();
    const [self, existing] = [this.#nodes.get(this.#name), maps.get(this.#name)];
    if (self === undefined || !maps.synced) return;
    const ownerReferences = [ownedBy(self)];
    const wanted = { metadata: { name: this.#name, ownerReferences }, holders };
    if (
      sameJson(
        [existing?.holders ?? [], existing?.metadata.ownerReferences],
        [holders, ownerReferences],
      )
    ) {
      return;
    }
    const written = await (existing === undefined
      ? client.create(AddressMaps, wanted, { signal })
      : client.update(
          AddressMaps,
          { ...existing, holders, metadata: { ...existing.metadata, ownerReferences } },
          { signal },
        ));
    await maps.caughtUp(written, signal);
  }

  async withdraw(signal: AbortSignal): Promise<void> {
    const { client } = this.#context;
    await ignoreErrors(["NotFound"], client.delete(AddressMaps, { name: this.#name }, { signal }));
  }

  #rest(): void {
    this.#maps.stop();
    this.#namespaces.stop();
  }
}
