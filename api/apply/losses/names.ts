import { ApiError } from "../../wire/status.ts";

/** The losses that depend on what runs now, and not on the files alone. */
export const Loss = {
  imageVolume: "image-volume",
  changedMount: "changed-mount",
  emptiedSecret: "emptied-secret",
  changedPassword: "changed-password",
  droppedService: "dropped-service",
  droppedDomain: "dropped-domain",
} as const;

export function howToAccept(loss: string): string {
  return `If that is meant, pass --accept-loss=${loss}.`;
}

export function refusal(message: string): ApiError {
  return new ApiError("Conflict", message);
}
