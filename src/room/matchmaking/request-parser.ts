import type { Call, Session } from '../../app/index.js';
import { inputSpec, type Runtime } from '../../app/plugin/index.js';
import { isRecord } from '../../codec/body/json.js';
import { GameError } from '../../codec/errors.js';
import type { JoinRequest, RoomFilter, RoomInfo } from '../../codec/room/room-protocol.js';
import { runAdmit } from '../instance/admission.js';
import type { AdmitResult, Joiner } from '../node-messages.js';
import type { RoomAction, RoomType } from '../room-type.js';

const MAX_OPTIONS_LENGTH = 16 * 1024;
const MAX_TEXT_LENGTH = 64;

const malformed = (what: string): GameError => new GameError('BAD_REQUEST', what);
const isShortText = (value: unknown): boolean => typeof value === 'string' && value.length <= MAX_TEXT_LENGTH;

/** Checks what clients send to the matchmaking routes of one type. */
export class RequestParser {
  readonly #validate: ((value: unknown) => unknown) | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly type: RoomType,
  ) {
    this.#validate = inputSpec('json', type.options.input, runtime.limits).validate;
  }

  /** `field` is the field of the message that has the filter. */
  parse(message: unknown, field: 'filter' | 'metadata' = 'filter'): JoinRequest & { filter: RoomFilter } {
    if (!isRecord(message)) throw malformed('The message must be an object');
    const { id, sync, [field]: filter = {} } = message;
    if (![id, sync].every((text) => text === undefined || isShortText(text)))
      throw malformed(`"id" and "sync" must be strings of up to ${MAX_TEXT_LENGTH} characters`);
    if (!isRecord(filter)) throw malformed(`"${field}" must be an object`);
    for (const [name, value] of Object.entries(filter)) {
      if (!this.type.options.filterBy.includes(name))
        throw malformed(`${JSON.stringify(name.slice(0, MAX_TEXT_LENGTH))} is not in the room's "filterBy"`);
      if (!isShortText(value) && !Number.isFinite(value) && typeof value !== 'boolean')
        throw malformed(`A filter's value is a number, a boolean or up to ${MAX_TEXT_LENGTH} characters`);
    }
    return { ...message, filter } as JoinRequest & { filter: RoomFilter };
  }

  /** Checks the join's options against the type's `input`. Their size is limited, since they are sent to the room's node. */
  async options({ options: given = {} }: JoinRequest): Promise<unknown> {
    if (JSON.stringify(given).length > MAX_OPTIONS_LENGTH)
      throw new GameError('TOO_LARGE', `The options of a join are over ${MAX_OPTIONS_LENGTH} characters`);
    if (!this.#validate && !isRecord(given)) throw malformed('"options" must be an object');
    return this.#validate ? this.#validate(given) : given;
  }

  /**
   * Runs the type's `admit`, and throws if it refuses. It is skipped if `admitted` has its earlier result.
   * `room` is the room that the session asks for by id or code.
   */
  async joiner(
    session: Session,
    options: unknown,
    call: Call,
    { admitted, room }: { admitted?: AdmitResult; room?: RoomInfo } = {},
  ): Promise<Joiner> {
    if (this.type.options.admit && !admitted) {
      admitted = await runAdmit(this.runtime, this.type, session, options, room);
      // No seat is reserved for a caller who has given up meanwhile.
      call.signal.throwIfAborted();
    }
    return { sessionId: session.id, uid: session.uid, options, admitted };
  }

  allows(action: RoomAction): boolean {
    return this.type.options.allow.includes(action);
  }

  expectAllowed(action: RoomAction): void {
    if (!this.allows(action))
      throw new GameError('FORBIDDEN', `Rooms of "${this.type.name}" do not have "${action}" in "allow"`);
  }
}
