// Enforces NetworkPolicies on one node. While there is any, the agent chooses each container's address,
// and has the rules for it in place before the container starts.

import type { Informer } from "../../../api/client/informer.ts";
import type { AddressHolder } from "../../../api/objects/address-map.ts";
import {
  hasOwnAddress,
  holderOf,
  ingressAt,
  policiesBlocking,
  policyOver,
} from "../../../api/objects/policy-rules.ts";
import type { Task } from "../../../api/objects/task.ts";
import { sleep } from "../../../system/clock.ts";
import { contains } from "../../../system/ipv4.ts";
import { byText, getOwn, sameJson } from "../../../system/json.ts";
import { runAll, scoped } from "../../../system/lifetime.ts";
import type { Address } from "../../../system/listen.ts";
import { coalesced } from "../../../system/wakeup.ts";
import type { Context } from "../../loop/context.ts";
import { Reconciler, type Result } from "../../loop/reconciler.ts";
import { devicesOf } from "../network/bridge.ts";
import type { NodeNetwork } from "../network/node-network.ts";
import { StartError } from "../runtime/runtime.ts";
import type { AgentState } from "../state/agent-state.ts";
import type { Assignment } from "../state/assignment.ts";
import type { AssignmentStore } from "../state/assignment-store.ts";
import type { PolicyInputs } from "../state/policy-inputs.ts";
import { AddressAllocator, holdersAmong } from "./addresses.ts";
import { canFilterBridges, Firewall } from "./firewall.ts";
import { NO_POLICIES, PolicyWatch } from "./policy-watch.ts";

const VERIFY_EVERY_MS = 30_000;
/** A start waits this long for other nodes to be told of its address. Until they are, they drop its packets. */
const PUBLISH_MS = 2000;
const RULES = "rules";
const MAP = "map";

export interface EnforcerOptions {
  name: string;
  state: AgentState;
  assignments: AssignmentStore;
  /** This node's tasks, with the labels that they have now. */
  tasks: Informer<Task>;
  network: Pick<NodeNetwork, "nodes" | "bridge" | "knownBridge">;
  /** False if the agent was told to leave the network alone. */
  mayManage: boolean;
  onChange(): void;
}

export class PolicyEnforcer {
  /** Undefined until that is known. */
  canEnforce: boolean | undefined;
  readonly #context: Context;
  readonly #options: EnforcerOptions;
  readonly #watch: PolicyWatch;
  readonly #reconciler: Reconciler;
  readonly #firewall = new Firewall();
  readonly #allocator = new AddressAllocator();
  #inputs: PolicyInputs;
  #local: AddressHolder[] = [];
  #isPublished: boolean;
  #filtersBridges: boolean | undefined;
  #verifiedAt = -Infinity;
  #signal: AbortSignal | undefined;

  constructor(context: Context, options: EnforcerOptions) {
    this.#context = context;
    this.#options = options;
    this.#inputs = options.state.get("policyInputs") ?? NO_POLICIES;
    this.#isPublished = this.#isActive;
    this.canEnforce = options.mayManage ? undefined : false;
    this.#watch = new PolicyWatch(context, options.name, options.network.nodes, this.refresh);
    this.#reconciler = new Reconciler({
      ...context,
      maxBackoffMs: 2000,
      reconcile: (key) => (key === RULES ? this.#converge() : this.#publish()),
    });
    const whileActive = (): void => {
      if (this.#isActive || this.#watch.policies.list().length > 0) this.refresh();
    };
    options.assignments.onChange(whileActive);
    options.tasks.onChange(whileActive);
    options.network.nodes.onChange(whileActive);
  }

  get #isActive(): boolean {
    return this.#inputs.policies.length > 0;
  }

  async run(signal: AbortSignal): Promise<void> {
    if (!this.#options.mayManage) return;
    this.#signal = signal;
    await runAll(signal, [
      (stop) => this.#reconciler.run(stop),
      (stop) => this.#watch.run(stop),
      (stop) => this.#watch.policies.until(() => true, stop).then(this.refresh),
    ]);
  }

  readonly refresh = (): void => this.#reconciler.enqueue(RULES);

  /** Resolves once the rules follow policies that are at least this new. */
  async catchUp(resourceVersion: number, signal: AbortSignal): Promise<void> {
    if (resourceVersion === 0 || !this.canEnforce) return;
    await this.#watch.catchUp(resourceVersion, signal);
    await this.#converge();
    await this.#publish();
  }

  /** Before a task's first start: learns of the policies that were written before it, or refuses it. */
  async admit(task: Task, signal: AbortSignal): Promise<void> {
    if (!hasOwnAddress(task.spec)) return;
    const { namespace } = task.metadata;
    const policies = await this.#watch.list(namespace, signal);
    if (policies.length === 0) return;
    await this.#options.network.bridge();
    await this.#converge();
    const versions = policies.map(({ metadata }) => Number(metadata.resourceVersion));
    if (this.canEnforce) return this.#watch.catchUp(Math.max(...versions), signal);
    const policy = policyOver(policies, task);
    if (policy === undefined) return;
    const message = `NetworkPolicy ${policy.metadata.name} selects it, and this node cannot enforce that`;
    throw new StartError("wait", "PolicyUnenforced", message);
  }

  /** Before each start: gives the task its address, and puts the rules for that in place. */
  async prepare({ key, task }: Assignment, signal: AbortSignal): Promise<void> {
    const { assignments, network } = this.#options;
    const hasPolicies = (this.#watch.inputs() ?? this.#inputs).policies.length > 0;
    if (!hasPolicies || !hasOwnAddress(task.spec)) return;
    const { nodeSubnet } = await network.bridge();
    if (nodeSubnet === undefined) return;

    const holders = holdersAmong(assignments.list(), nodeSubnet.subnet);
    if (holders.get(assignments.get(key)?.address ?? "")?.key !== key) {
      const address = this.#allocator.next(nodeSubnet.subnet, (each) => holders.has(each));
      if (address === undefined) {
        throw new StartError("wait", "NodeError", `every address of ${nodeSubnet.subnet} is taken`);
      }
      assignments.update(key, () => ({ address }));
      assignments.flush();
    }
    await this.#converge();
    await scoped(signal, (scope) =>
      Promise.race([
        // The loop tries again.
        this.#publish().catch(() => {}),
        sleep(this.#context.clock, PUBLISH_MS, scope.signal),
      ]),
    );
  }

  /** The address that a task's container has to be given, if the choice is not Docker's. */
  addressFor({ metadata }: Task): string | undefined {
    return this.#isActive ? this.#options.assignments.ofTask(metadata.uid)?.address : undefined;
  }

  /** Tells whether the Ingress, on a node at `own`, may connect to a task. Its packets pass no rule. */
  ingressFilter(own: string): (target: Address) => boolean {
    const { policies, namespaces, remote } = this.#inputs;
    const everyone = [...this.#local, ...remote.flatMap(({ holders }) => holders)];
    const byAddress = new Map(everyone.map((holder) => [holder.ip, holder]));
    const subnets = remote.filter(({ isMapped }) => isMapped).map(({ subnet }) => subnet);
    return ({ host, port }) => {
      const to = byAddress.get(host);
      if (to === undefined) return !subnets.some((subnet) => contains(subnet, host));
      const connection = { from: ingressAt(own), to, port };
      return (
        policiesBlocking(policies, connection, (name) => getOwn(namespaces, name)).length === 0
      );
    };
  }

  readonly #converge = coalesced(async (): Promise<Result> => {
    const { state, onChange } = this.#options;
    const subnet = await this.#enforceableSubnet();
    if (subnet === undefined) return undefined;
    const { policyTable: table, bridge } = devicesOf(state.id);
    const inputs = this.#watch.inputs() ?? this.#inputs;
    const local = inputs.policies.length === 0 ? [] : this.#localHolders(subnet);

    const { clock } = this.#context;
    const verify = clock.now() - this.#verifiedAt >= VERIFY_EVERY_MS;
    if (inputs.policies.length > 0) {
      // Saved first, so that a restart knows of every table that there may be.
      if (!sameJson(inputs, this.#inputs)) state.set("policyInputs", inputs);
      await this.#firewall.converge({ ...inputs, table, bridge, subnet, local }, verify);
      if (verify) this.#verifiedAt = clock.now();
    } else if (this.#isActive) {
      await this.#firewall.clear(table);
      state.set("policyInputs", inputs);
    }
    const hasChanged = !sameJson([inputs, local], [this.#inputs, this.#local]);
    this.#inputs = inputs;
    this.#local = local;
    if (hasChanged) onChange();
    this.#reconciler.enqueue(MAP);
    return this.#isActive ? { againInMs: VERIFY_EVERY_MS } : undefined;
  });

  readonly #publish = coalesced(async (): Promise<void> => {
    const signal = this.#signal;
    if (signal === undefined || !this.canEnforce) return;
    if (this.#isActive) {
      this.#isPublished = true;
      await this.#watch.publish(this.#local, signal);
    } else if (this.#isPublished) {
      await this.#watch.withdraw(signal);
      this.#isPublished = false;
    }
  });

  /** This node's subnet, if it can enforce policies on it. */
  async #enforceableSubnet(): Promise<string | undefined> {
    const bridge = this.#options.network.knownBridge;
    if (bridge === undefined) return undefined;
    const subnet = bridge.nodeSubnet?.subnet;
    const canEnforce = subnet !== undefined && (this.#filtersBridges ??= await canFilterBridges());
    if (canEnforce !== this.canEnforce) {
      this.canEnforce = canEnforce;
      this.#options.onChange();
    }
    return canEnforce ? subnet : undefined;
  }

  #localHolders(subnet: string): AddressHolder[] {
    const { assignments, tasks } = this.#options;
    return Array.from(holdersAmong(assignments.list(), subnet), ([address, { task }]) => {
      const latest = tasks.get(task.metadata);
      const metadata = latest?.metadata.uid === task.metadata.uid ? latest.metadata : task.metadata;
      return holderOf({ ...task, metadata }, address);
    }).toSorted((a, b) => byText(a.ip, b.ip));
  }
}
