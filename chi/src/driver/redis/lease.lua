-- Acquires, renews or releases the lease KEYS[1]. Returns 1 if the token held or now holds it.
local action, token, term = unpack(ARGV)
local holder = redis.call('GET', KEYS[1])
if holder ~= token and (holder or action ~= 'acquire') then return 0 end
if action == 'release' then redis.call('DEL', KEYS[1])
else redis.call('SET', KEYS[1], token, 'PX', term) end
return 1
