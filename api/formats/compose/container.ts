import { constants } from "node:os";
import type { Container } from "../../objects/task/container.ts";
import type { Probe } from "../../objects/task/probe.ts";
import { formatTemplate } from "../../objects/task/references.ts";
import { millicores, millis, parseQuantity } from "../../schema/units.ts";
import { getOwn } from "../../../system/json.ts";
import { withUsableCpu } from "../limits.ts";
import { unlessEmpty } from "../manifest.ts";
import type { Project } from "./project.ts";
import type { ComposeService } from "./service.ts";
import { settingsOf } from "./settings.ts";

/** What runs, and with what rights. */
export function containerOf(
  service: ComposeService,
  project: Project,
  built: string | undefined,
): Container {
  const { fields } = service;
  return {
    image: built ?? imageOf(service),
    imagePullPolicy: built === undefined ? pullPolicyOf(service) : undefined,
    ...argvOf(service),
    env: unlessEmpty(environmentOf(service, project)),
    workingDir: fields.get("working_dir") || undefined,
    user: fields.get("user") || undefined,
    resources: resourcesOf(service),
    securityContext: securityOf(service),
    stopSignal: signalOf(fields.get("stop_signal")),
    ...settingsOf(service, project),
  };
}

function imageOf({ fields }: ComposeService): string {
  const image = fields.get("image");
  if (image) return image;
  throw fields.location.refusal("needs an image or a build");
}

const PULL_POLICIES: Record<string, Container["imagePullPolicy"]> = {
  always: "Always",
  never: "Never",
  missing: "IfNotPresent",
  if_not_present: "IfNotPresent",
};

function pullPolicyOf({ fields }: ComposeService): Container["imagePullPolicy"] {
  const given = fields.last("pull_policy");
  const policy = getOwn(PULL_POLICIES, given?.value ?? "");
  if (policy === undefined) {
    given?.location.warn("is not honoured: the image is pulled if it is missing");
  }
  return policy;
}

function argvOf({ fields }: ComposeService): Pick<Container, "command" | "args"> {
  const entrypoint = fields.last("entrypoint");
  const args = unlessEmpty(fields.get("command"));
  if (entrypoint === undefined) return { args };
  if (entrypoint.value.some(Boolean)) return { command: entrypoint.value, args };
  if (args === undefined) {
    entrypoint.location.warn(
      "is not honoured: the image's entrypoint is cleared only by giving a command",
    );
  }
  return { command: args };
}

function environmentOf({ fields }: ComposeService, { loader }: Project): Record<string, string> {
  const variables = new Map<string, string>();
  const written = fields.entries("environment");
  for (const { value, location, scope } of fields.items("env_file")) {
    const { path, required = true, format } = typeof value === "string" ? { path: value } : value;
    const file = loader.pathOf(path, scope);
    const found = loader.envFile(
      file,
      (key) => scope.lookUp(key) ?? written.get(key)?.value ?? variables.get(key),
      format === "raw",
    );
    if (found === undefined && required) {
      location.warnGravely(`there is no file ${file}, so its variables are left out`);
    }
    for (const [name, text] of found ?? []) variables.set(name, text);
  }
  for (const [name, { value, scope }] of written) {
    const text = value ?? scope.lookUp(name);
    if (text === undefined) variables.delete(name);
    else variables.set(name, text);
  }
  return Object.fromEntries(
    Array.from(variables, ([name, text]) => [name, formatTemplate([text])]),
  );
}

function resourcesOf({ fields }: ComposeService): Container["resources"] {
  const { limits, reservations } = fields.get("deploy")?.resources ?? {};
  // To Docker, zero is no limit.
  const amount = (given: string | undefined): string | undefined =>
    parseQuantity(given ?? 0) === 0 ? undefined : given;
  const most = withUsableCpu(
    {
      cpu: amount(limits?.cpus ?? fields.get("cpus")),
      memory: amount(limits?.memory ?? fields.get("mem_limit")),
    },
    fields.location,
  );
  // A limit reserves nothing in Compose, where here a request would default to it. The CPU request
  // is also the task's weight against others, so it cannot be nothing.
  const requests = {
    cpu:
      amount(reservations?.cpus) ?? (most.cpu && (millicores(most.cpu) < 100 ? most.cpu : "100m")),
    memory: amount(reservations?.memory ?? fields.get("mem_reservation")) ?? (most.memory && "0"),
  };
  return unlessEmpty({ requests: unlessEmpty(requests), limits: unlessEmpty(most) });
}

function securityOf({ fields }: ComposeService): Container["securityContext"] {
  const capabilities = (key: "cap_add" | "cap_drop"): string[] | undefined =>
    unlessEmpty(Array.from(new Set(fields.items(key).map(({ value }) => value))));
  let allowPrivilegeEscalation: boolean | undefined;
  for (const { value, location } of fields.items("security_opt")) {
    if (/^no-new-privileges([:=](true|false))?$/.test(value)) {
      allowPrivilegeEscalation = value.endsWith("false");
    } else if (/[:=](unconfined|disable)$/.test(value)) {
      location.warn("is not honoured: Docker's default profile applies");
    } else location.warnGravely("is not honoured: only Docker's default profile would confine it");
  }
  const groups = fields.items("group_add").flatMap(({ value, location }) => {
    if (/^\d{1,10}$/.test(value)) return [Number(value)];
    location.warn("is not honoured: give the group's id in place of its name");
    return [];
  });
  return unlessEmpty({
    privileged: fields.get("privileged"),
    readOnlyRootFilesystem: fields.get("read_only"),
    allowPrivilegeEscalation,
    supplementalGroups: unlessEmpty(groups),
    capabilities: unlessEmpty({ add: capabilities("cap_add"), drop: capabilities("cap_drop") }),
  });
}

/** Docker also takes `TERM` and `15`. */
function signalOf(written: string | undefined): string | undefined {
  if (!written) return undefined;
  const byNumber = Object.entries(constants.signals).find(([, id]) => String(id) === written);
  return byNumber?.[0] ?? written.toUpperCase().replace(/^(SIG)?/, "SIG");
}

/**
 * Docker only reports on health and restarts nothing, so a healthcheck decides readiness. A task
 * starts unready and failures cost it nothing, which is all that `start_period` asks for.
 */
export function probeOf({ fields }: ComposeService): Probe | undefined {
  const check = fields.get("healthcheck");
  if (check === undefined || check.disable) return undefined;
  const location = fields.locationOf("healthcheck", "test");
  const { test = [], interval = "0", timeout = "0", retries } = check;
  const [form, ...rest] = typeof test === "string" ? ["CMD-SHELL", test] : test;
  if (form === undefined && (check.interval ?? check.timeout ?? retries) !== undefined) {
    location.warn("is missing, so the timings here are not honoured");
  }
  if (form === undefined || form === "NONE") return undefined;
  if ((form !== "CMD" && form !== "CMD-SHELL") || !rest.some(Boolean)) {
    throw location.refusal("must be a string, or a list of CMD or CMD-SHELL and then the command");
  }
  return {
    exec: { command: form === "CMD" ? rest : rest.join(" ") },
    periodSeconds: millis(interval) / 1000 || 30,
    timeoutSeconds: millis(timeout) / 1000 || 30,
    failureThreshold: retries || 3,
  };
}

/** Whether the image's HEALTHCHECK applies, as it does unless the file has a test or turns it off. */
export function usesImageHealthcheck({ fields }: ComposeService): boolean {
  const { disable, test } = fields.get("healthcheck") ?? {};
  return disable !== true && !test?.length;
}

/** How long Docker would give it to become healthy, and a minute for the old task to stop and the new one to start. */
export function healthDeadlineOf(
  service: ComposeService,
  probe: Probe | undefined,
): string | undefined {
  if (probe === undefined) return undefined;
  const { periodSeconds = 0, failureThreshold = 0 } = probe;
  const { start_period: startPeriod = "0" } = service.fields.get("healthcheck") ?? {};
  const graceMs = millis(service.fields.get("stop_grace_period") ?? "0");
  return `${Math.ceil((millis(startPeriod) + graceMs) / 1000 + periodSeconds * failureThreshold) + 60}s`;
}
