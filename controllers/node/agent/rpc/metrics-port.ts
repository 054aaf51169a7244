import { Gauge, Registry } from "prom-client";
import type { Usage } from "../../../../api/wire/node-calls.ts";
import type { Runnable } from "../../../../system/lifetime.ts";
import { type Address, listen } from "../../../../system/listen.ts";
import { processGauges } from "../../../../system/process-metrics.ts";
import type { AgentContext } from "../context.ts";
import { serverOf, serveUntil } from "./pages.ts";

/** `/metrics` on a port, without credentials. It names no task. */
export function serveMetrics(
  agent: AgentContext,
  { usage, edge }: { usage(): Usage; edge(): Promise<string> },
  address: Address,
): Runnable {
  return async (signal) => {
    const registry = new Registry();
    const gauge = (name: string, help: string, labelNames: string[] = []): Gauge =>
      new Gauge({ name, help, labelNames, registers: [registry] });
    const connected = gauge("orchctl_agent_connected", "1 while the tunnel to a server is up.");
    const attempts = gauge("orchctl_agent_attempts", "Latest attempts on this node.", ["state"]);
    const used = gauge("orchctl_node_used", "Millicores, or bytes.", ["resource"]);
    const total = gauge("orchctl_node_total", "Millicores, or bytes.", ["resource"]);
    processGauges(registry);

    async function scrape(): Promise<{ type: string; body: string }> {
      connected.set(Number(agent.connected()));
      attempts.reset();
      for (const { attempt } of agent.assignments.list()) attempts.inc({ state: attempt.state });
      const now = usage();
      for (const resource of ["cpu", "memory", "disk"] as const) {
        used.set({ resource }, now.used[resource]);
        total.set({ resource }, now.total[resource]);
      }
      return { type: registry.contentType, body: `${await registry.metrics()}\n${await edge()}` };
    }
    const server = serverOf({ "/metrics": scrape });
    await listen(server, address, "--metrics-listen");
    return serveUntil(server, signal);
  };
}
