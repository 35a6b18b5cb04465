-- Stores or deletes the entry KEYS[1], whose lease is KEYS[2], and tells the L1s.
local channel, notice, token, condition, expected, action, value, ttl = unpack(ARGV)
if token ~= '' and redis.call('GET', KEYS[2]) ~= token then return 1 end
if condition ~= 'any' then
  local found = redis.pcall('GET', KEYS[1])
  if type(found) ~= 'string' then found = false end
  if found ~= (condition == 'equal' and expected) then return 2 end
end
redis.call('PUBLISH', channel, notice)
if action == 'revoke' then redis.call('DEL', KEYS[1], KEYS[2])
elseif action == 'delete' then redis.call('DEL', KEYS[1])
elseif ttl == '' then redis.call('SET', KEYS[1], value)
else redis.call('SET', KEYS[1], value, 'PX', ttl) end
return 0
