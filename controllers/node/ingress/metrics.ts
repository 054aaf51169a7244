/** The upper bounds of the histogram, in seconds. */
const BUCKETS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, Infinity];
const REQUESTS = "orchctl_ingress_requests_total";
const SECONDS = "orchctl_ingress_request_duration_seconds";

interface Counts {
  byStatus: Map<number, number>;
  byBucket: number[];
  seconds: number;
}

/** Requests by Ingress. Counting is on every request's path, so it is kept to a few additions. */
export class IngressMetrics {
  readonly #counts = new Map<string, Counts>();

  /** Forgets the Ingresses that are not among `keys`, and starts at zero for new ones. */
  configure(keys: ReadonlySet<string>): void {
    for (const key of this.#counts.keys()) if (!keys.has(key)) this.#counts.delete(key);
    for (const key of keys) {
      if (this.#counts.has(key)) continue;
      this.#counts.set(key, { byStatus: new Map(), byBucket: BUCKETS.map(() => 0), seconds: 0 });
    }
  }

  record(ingress: string, status: number, seconds: number): void {
    const counts = this.#counts.get(ingress);
    if (counts === undefined) return;
    const bucket = BUCKETS.findIndex((bound) => seconds <= bound);
    counts.byStatus.set(status, (counts.byStatus.get(status) ?? 0) + 1);
    counts.byBucket[bucket] = (counts.byBucket[bucket] ?? 0) + 1;
    counts.seconds += seconds;
  }

  /** In Prometheus's text format. Objects' names have nothing in them that needs escaping. */
  format(): string {
    const requests = [
      `# HELP ${REQUESTS} Requests by status. 499 means that the client left first.`,
      `# TYPE ${REQUESTS} counter`,
    ];
    const durations = [
      `# HELP ${SECONDS} From a request's head to the end of its answer.`,
      `# TYPE ${SECONDS} histogram`,
    ];
    for (const [key, { byStatus, byBucket, seconds }] of this.#counts) {
      const [namespace, name] = key.split("/");
      const labels = `namespace="${namespace}",ingress="${name}"`;
      for (const [status, count] of byStatus) {
        requests.push(`${REQUESTS}{${labels},code="${status}"} ${count}`);
      }
      let total = 0;
      for (const [i, bound] of BUCKETS.entries()) {
        total += byBucket[i] ?? 0;
        const le = bound === Infinity ? "+Inf" : bound;
        durations.push(`${SECONDS}_bucket{${labels},le="${le}"} ${total}`);
      }
      durations.push(
        `${SECONDS}_sum{${labels}} ${seconds}`,
        `${SECONDS}_count{${labels}} ${total}`,
      );
    }
    return [...requests, ...durations, ""].join("\n");
  }
}
