/** Requests that begin in each short turn. */
const PER_TURN = 2;
/** After this many short turns, which take about a tenth of a second, every request that waits begins. */
const TURNS = 500;
/** A handshake takes about as long as this many of them. */
const TURNS_PER_HANDSHAKE = 8;

/**
 * Shares the event loop between a burst of new clients and those that are already there. Node accepts one
 * connection in each turn, so long turns would leave new clients waiting for seconds. And a TLS handshake
 * takes milliseconds, so hundreds in one turn would stop everyone else. So while clients keep coming, turns
 * are kept short, with one handshake and a few requests each, and every so often the requests catch up.
 */
export class Pacer {
  readonly #requests: (() => void)[] = [];
  readonly #handshakes: (() => void)[] = [];
  #hasAccepted = false;
  #isPacing = false;

  onAccepted(): void {
    this.#hasAccepted = true;
    this.#begin();
  }

  handshake(begin: () => void): void {
    this.#handshakes.push(begin);
    this.#begin();
  }

  request(begin: () => void): void {
    if (this.#isPacing) this.#requests.push(begin);
    else begin();
  }

  #begin(): void {
    if (this.#isPacing) return;
    this.#isPacing = true;
    setImmediate(() => this.#endTurn(TURNS));
  }

  #endTurn(turnsLeft: number): void {
    const handshake = this.#handshakes.shift();
    handshake?.();
    const left = turnsLeft - (handshake === undefined ? 1 : TURNS_PER_HANDSHAKE);
    const areComing = this.#hasAccepted || this.#handshakes.length > 0;
    const goesOn = areComing && left > 0;
    this.#hasAccepted = false;
    this.#isPacing = goesOn;
    if (goesOn) setImmediate(() => this.#endTurn(left));
    else if (areComing) this.#begin();
    for (const begin of this.#requests.splice(0, goesOn ? PER_TURN : Infinity)) begin();
  }
}
