import { getPath, isList, textAt } from "../../system/json.ts";
import { describeProblem, formatPath, parsePath, type FieldError } from "../schema/field-error.ts";

const CODES = {
  BadRequest: 400,
  Unauthorized: 401,
  Forbidden: 403,
  NotFound: 404,
  MethodNotAllowed: 405,
  NotAcceptable: 406,
  Timeout: 408,
  AlreadyExists: 409,
  Conflict: 409,
  Expired: 410,
  RequestEntityTooLarge: 413,
  UnsupportedMediaType: 415,
  Invalid: 422,
  TooManyRequests: 429,
  InternalError: 500,
  /** The object's row in the store is damaged. */
  StorageReadError: 500,
  ServiceUnavailable: 503,
  InsufficientStorage: 507,
};

export type StatusReason = keyof typeof CODES;

/** A refusal by the server, or a failure to reach it, which has the reason ServiceUnavailable. */
export class ApiError extends Error {
  readonly reason: StatusReason;
  readonly code: number;
  /** The fields at fault, where there are any. */
  readonly problems: readonly FieldError[];
  readonly subject: { kind?: string; name?: string };

  constructor(
    reason: StatusReason,
    message: string,
    details: { kind?: string; name?: string; problems?: readonly FieldError[] } = {},
  ) {
    super(message);
    this.reason = reason;
    this.code = CODES[reason];
    this.problems = details.problems ?? [];
    this.subject = { kind: details.kind, name: details.name };
  }
}

export function isApiError<R extends StatusReason>(
  error: unknown,
  ...reasons: R[]
): error is ApiError & { reason: R } {
  return error instanceof ApiError && reasons.some((reason) => reason === error.reason);
}

/** Resolves to undefined where `work` is refused for one of `reasons`. */
export async function ignoreErrors<T>(
  reasons: readonly StatusReason[],
  work: Promise<T>,
): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (isApiError(error, ...reasons)) return undefined;
    throw error;
  }
}

export function notFound(resource: string, name: string): ApiError {
  return new ApiError("NotFound", `${resource} "${name}" not found`, { kind: resource, name });
}

export function invalid(kind: string, name: string, problems: readonly FieldError[]): ApiError {
  return new ApiError(
    "Invalid",
    `${kind} "${name}" is invalid: ${problems.slice(0, 10).map(describeProblem).join("; ")}`,
    { kind, name, problems },
  );
}

/** The Kubernetes `Status` object for an error. */
export function toStatus({ reason, code, message, problems, subject }: ApiError): object {
  const causes = problems.slice(0, 100).map((problem) => ({
    reason: "FieldValueInvalid",
    field: formatPath(problem.path),
    message: problem.message,
  }));
  const details = { ...subject, causes: causes.length > 0 ? causes : undefined };
  return {
    kind: "Status",
    apiVersion: "v1",
    metadata: {},
    status: "Failure",
    message,
    reason,
    details,
    code,
  };
}

export function fromStatus(status: unknown, code?: number): ApiError {
  const reason = textAt(status, "reason");
  const causes = getPath(status, ["details", "causes"]);
  const problems = (isList(causes) ? causes : []).map((cause) => ({
    path: parsePath(textAt(cause, "field") ?? ""),
    message: textAt(cause, "message") ?? "",
  }));
  // Anything else comes from a proxy in between.
  return new ApiError(
    isReason(reason) ? reason : "ServiceUnavailable",
    textAt(status, "message") ?? `the server answered with status ${code}`,
    { problems },
  );
}

export function parseStatus(body: Buffer, code: number | undefined): ApiError {
  try {
    return fromStatus(JSON.parse(body.toString()), code);
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    return fromStatus(undefined, code);
  }
}

function isReason(reason: string | undefined): reason is StatusReason {
  return reason !== undefined && Object.hasOwn(CODES, reason);
}

/** What a server says of a route or a kind that it does not have. */
export const NO_SUCH_ROUTE = "the server could not find the requested resource";
