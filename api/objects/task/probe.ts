import { problemIf } from "../../schema/field-error.ts";
import { argument, exactlyOne, portOrName } from "../../schema/scalars.ts";
import {
  array,
  boolean,
  enumOf,
  type Infer,
  integer,
  number,
  object,
  refine,
  string,
  union,
} from "../../schema/schema.ts";

export const PROBE_DEFAULTS = {
  path: "/",
  initialDelaySeconds: 0,
  periodSeconds: 10,
  timeoutSeconds: 1,
  successThreshold: 1,
  failureThreshold: 3,
};

export const commandSchema = union(
  "A string runs under `sh -c`. A list is a program and its arguments.",
  { ...argument(""), minLength: 1 },
  array("", argument(""), { minItems: 1 }),
);

export type Command = Infer<typeof commandSchema>;

export function argvOf(command: Command): string[] {
  return typeof command === "string" ? ["sh", "-c", command] : command;
}

const probePort = portOrName("A port's number, or the name of one of the task's ports.");

export const execSchema = object(
  "Runs a command in the task. Exit code 0 passes.",
  {
    command: commandSchema,
    expand: boolean("Replace $(NAME) in it with the task's variables, as expandArgs does."),
  },
  ["command"],
);

export const httpGetSchema = object(
  "Sends a GET request. A status from 200 to 399 passes.",
  {
    path: refine(string(`Defaults to ${PROBE_DEFAULTS.path}.`), (path) =>
      problemIf(/[^!-~]/.test(path), [], "must be percent-encoded, without spaces"),
    ),
    port: probePort,
    scheme: enumOf("With HTTPS, the certificate is not checked.", ["HTTP", "HTTPS"]),
    httpHeaders: array(
      "Headers to send.",
      object(
        "",
        {
          name: string("", { pattern: "^[-A-Za-z0-9_.]+$" }),
          value: string("", { pattern: "^[ -~]*$" }),
        },
        ["name", "value"],
      ),
    ),
  },
  ["port"],
);

export const probeSchema = refine(
  object("", {
    httpGet: httpGetSchema,
    tcpSocket: object("Opens a TCP connection.", { port: probePort }, ["port"]),
    exec: execSchema,
    initialDelaySeconds: number(
      `The wait before the first try. Defaults to ${PROBE_DEFAULTS.initialDelaySeconds}.`,
      { minimum: 0 },
    ),
    periodSeconds: number(`The time between tries. Defaults to ${PROBE_DEFAULTS.periodSeconds}.`, {
      minimum: 0.01,
    }),
    timeoutSeconds: number(
      `How long one try may take. Defaults to ${PROBE_DEFAULTS.timeoutSeconds}.`,
      { minimum: 0.01 },
    ),
    successThreshold: integer(
      `Passes in a row that count as passing. Defaults to ${PROBE_DEFAULTS.successThreshold}.`,
      {
        minimum: 1,
      },
    ),
    failureThreshold: integer(
      `Failures in a row that count as failing. Defaults to ${PROBE_DEFAULTS.failureThreshold}.`,
      {
        minimum: 1,
      },
    ),
  }),
  (probe) => exactlyOne(probe, ["httpGet", "tcpSocket", "exec"]),
);

export type Probe = Infer<typeof probeSchema>;

/** What a probe or a hook does. */
export type Action = Pick<Probe, "httpGet" | "tcpSocket" | "exec">;

export const PROBE_FIELDS = ["startupProbe", "readinessProbe", "livenessProbe"] as const;
