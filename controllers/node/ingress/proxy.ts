import { type Clock, sleep } from "../../../system/clock.ts";
import { Balancer, type Member } from "./balancer.ts";
import type { Backend, Route } from "./config.ts";
import { answer, type Exchange, type Headers } from "./exchange.ts";
import type { Outcome } from "./pool.ts";

const MAX_TRIES = 3;
const HOLD_MS = 30_000;
const HOLD_RETRY_MS = 100;
/** Past this many, requests fail at once rather than use up the node's sockets. */
const MAX_HELD = 10_000;

const SAFE_METHODS = new Set(["GET", "HEAD", "OPTIONS", "TRACE"]);

/** Passes requests on to the backends' tasks, and tries again where that is safe. */
export class Proxy {
  readonly #clock: Clock;
  readonly #balancers = new Map<string, Balancer>();
  #held = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  configure(backends: readonly Backend[]): void {
    const wanted = new Set(backends.map(({ id }) => id));
    for (const [id, balancer] of this.#balancers) {
      if (!wanted.has(id) && this.#balancers.delete(id)) balancer.close();
    }
    for (const backend of backends) {
      const known = this.#balancers.get(backend.id);
      if (known === undefined) this.#balancers.set(backend.id, new Balancer(backend, this.#clock));
      else known.configure(backend);
    }
  }

  /** `routeNow` is asked before each round of tries, since routes can change while a request is held. */
  async forward(
    exchange: Exchange,
    headers: Headers,
    route: Route,
    routeNow: () => Route | undefined,
  ): Promise<void> {
    const deadline = this.#clock.now() + HOLD_MS;
    for (let current = route; ; current = routeNow() ?? current) {
      const balancer = this.#balancers.get(current.backend);
      const outcome = balancer && (await tryTasks(balancer, exchange, headers, current));
      if (outcome === "done" || exchange.isClosed) return;
      if (exchange.status !== undefined) return exchange.abort();

      const mayHold = this.#clock.now() < deadline && this.#held < MAX_HELD;
      if (outcome !== "unsent" || !balancer?.backend.holds || !mayHold) {
        return answer(exchange, ...refusalOf(outcome, balancer?.backend));
      }
      this.#held++;
      await sleep(this.#clock, HOLD_RETRY_MS);
      this.#held--;
    }
  }
}

async function tryTasks(
  balancer: Balancer,
  exchange: Exchange,
  given: Headers,
  { timeoutMs }: Route,
): Promise<Outcome> {
  const { api } = balancer.backend;
  const headers = api === undefined ? given : [...given, ...api.headers];
  const unreachable: Member[] = [];
  let outcome: Outcome = "unsent";
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const member = balancer.next(unreachable);
    if (member === undefined) return "unsent";
    outcome = await member.pool.send({ exchange, headers, timeoutMs });
    if (exchange.isClosed || !mayTryAgain(exchange, outcome)) break;
    if (outcome === "unsent") {
      balancer.avoid(member);
      unreachable.push(member);
    }
  }
  return outcome;
}

/** A request that a task may have acted on is sent again only if that can do no harm. */
function mayTryAgain({ method, body, status }: Exchange, outcome: Outcome): boolean {
  const isRepeatable = SAFE_METHODS.has(method) && body === undefined && status === undefined;
  return outcome === "unsent" || (outcome === "broken" && isRepeatable);
}

function refusalOf(outcome: Outcome | undefined, backend: Backend | undefined): [number, string] {
  if (outcome === "timeout") return [504, "the task did not answer in time\n"];
  if (outcome === "broken") return [502, "the task broke off, or its answer was not valid\n"];
  return backend?.targets.length
    ? [502, "no task of the service accepted the connection\n"]
    : [503, `${backend?.problem ?? "the service has no ready task"}\n`];
}
