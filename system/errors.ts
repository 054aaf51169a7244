export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && error.message === "") return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a system or library error, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  const hasCode = typeof error === "object" && error !== null && "code" in error;
  return hasCode && typeof error.code === "string" ? error.code : undefined;
}

/** Whether a system call failed, as opposed to our own code. */
export function isSystemError(error: unknown): error is Error {
  return error instanceof Error && "syscall" in error;
}

/** Resolves to undefined where `work` fails because a file is not there. */
export async function unlessMissing<T>(work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (codeOf(error) === "ENOENT" || codeOf(error) === "ENOTDIR") return undefined;
    throw error;
  }
}

export class NewerFormatError extends Error {}

/** Refuses data that a later release wrote, which this one might misread or damage. */
export function checkFormat(what: string, found: number, supported: number): void {
  if (found > supported) {
    throw new NewerFormatError(
      `${what} has format version ${found}, and this orchctl reads up to ${supported}. Upgrade orchctl.`,
    );
  }
}

/** Whoever gave the input has to change it: trying again will not help. */
export class InputError extends Error {}
